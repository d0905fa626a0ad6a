package framework

import (
	"errors"
	"fmt"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/scope"
	"github.com/millrace/millrace/internal/task"
)

// maxKeyGroups bounds the partitions of a shuffle.
const maxKeyGroups = 32768

// KeyedStream is a [Stream] in which all the values of a key reach the same
// task. Those from one source partition stay in order. Its records' Kafka key
// is the encoded key.
type KeyedStream[K, T any] struct {
	*node[T]
	keys codec.Codec[K]
	// byInput means that the key is that of the record which the stage read.
	byInput bool
	// shuffled is nil unless the stream comes out of a shuffle.
	shuffled *shuffled[T]
}

type shuffled[T any] struct {
	values scope.Codec[T]
	// mistake indexes the job's mistakes; a later codec replaces that entry.
	mistake int
	where   string
}

// KeyBy groups a stream by key, through a Kafka topic named after the job and
// name. A key is a string, a number, a bool, or an array or struct of those;
// values cross with [codec.Default].
func KeyBy[K comparable, T any](in Stream[T], name string, key func(T) K) *KeyedStream[K, T] {
	from := in.self()
	job := from.job
	keys, keySchema, err := scope.NewCodec(codec.Key[K]())
	where := job.claim("shuffle", name)
	job.needFunction(where, key != nil)
	job.mistake(where, err)

	stage := &task.Stage{Name: name, Keyed: true, Key: keySchema}
	job.plan.Stages = append(job.plan.Stages, stage)
	from.stage.Feeds = append(from.stage.Feeds, stage)
	link := &shuffled[T]{mistake: len(job.mistakes), where: where}
	job.mistakes = append(job.mistakes, nil)
	out := &KeyedStream[K, T]{node: &node[T]{job: job, stage: stage}, keys: keys.Codec, byInput: true, shuffled: link}

	from.consumers = append(from.consumers, func(t *task.Task) func(T) {
		shuffle, keyEncoder, valueEncoder := t.NewShuffle(stage), encoder[K]{codec: keys}, encoder[T]{codec: link.values}
		return func(v T) {
			k, keyErr := keyEncoder.encode(key(v))
			value, valueErr := valueEncoder.encode(v)
			if keyErr != nil || valueErr != nil {
				t.Env.Fail(fmt.Errorf("encoding for %s: %w", where, errors.Join(keyErr, valueErr)))
				return
			}
			shuffle.Write(k, value)
		}
	})
	stage.Build = func(t *task.Task) func([]byte, uint32) {
		c := out.open(t)
		return func(value []byte, version uint32) {
			if v, err := link.values.DecodeVersion(version, value); err != nil {
				t.Env.Fail(fmt.Errorf("decoding from %s: %w", where, err))
			} else {
				c.Emit(v)
			}
		}
	}
	return out.WithCodec(codec.Default[T]())
}

// WithCodec sets the codec that carries values through the shuffle, and
// returns the stream.
func (s *KeyedStream[K, T]) WithCodec(c codec.Codec[T]) *KeyedStream[K, T] {
	if link := s.shuffle("WithCodec"); link != nil {
		var err error
		link.values, s.stage.Value, err = scope.NewCodec(c)
		s.stage.Version = link.values.Version
		if err != nil {
			err = fmt.Errorf("%s: %w", link.where, err)
		}
		s.job.mistakes[link.mistake] = err
	}
	return s
}

// WithKeyGroups sets the shuffle's number of partitions in place of
// [Config.KeyGroups], and returns the stream. It is the most tasks that the
// stage can have, and is fixed when the job first starts.
func (s *KeyedStream[K, T]) WithKeyGroups(n int) *KeyedStream[K, T] {
	if link := s.shuffle("WithKeyGroups"); link != nil {
		if s.stage.KeyGroups = n; n < 1 || n > maxKeyGroups {
			s.job.mistake(link.where, fmt.Errorf("%d key groups are not possible: use 1 to %d", n, maxKeyGroups))
		}
	}
	return s
}

func (s *KeyedStream[K, T]) shuffle(method string) *shuffled[T] {
	if s.shuffled == nil {
		s.job.mistake(method, errors.New("this stream is already keyed and has no shuffle: remove the call, or use KeyBy"))
	}
	return s.shuffled
}

// FromKeyed reads a source that is already partitioned by its Kafka key, and
// so needs no shuffle. Keys are equal if their bytes are; keys only decodes
// them for [Context.Key].
//
// The partition that a record came in is trusted, whichever client hashed it.
// Several topics must be partitioned alike. The job stops if a topic gains
// partitions, as its keys would move away from their state.
func FromKeyed[K, T any](job *Job, name string, source Source[T], keys codec.Codec[K]) *KeyedStream[K, T] {
	n := addSource(job, name, source, true)
	_, _, err := scope.NewCodec(keys)
	job.mistake(fmt.Sprintf("the key of source %q", name), err)
	return &KeyedStream[K, T]{node: n, keys: keys, byInput: true}
}

// AlreadyKeyed is [KeyBy] without the shuffle. It is your promise that all the
// values of a key are already in one task: the source is partitioned by it, or
// an earlier KeyBy was. The rules of [FromKeyed] apply to the source.
func AlreadyKeyed[K comparable, T any](in Stream[T], key func(T) K) *KeyedStream[K, T] {
	from := in.self()
	keys, _, err := scope.NewCodec(codec.Key[K]())
	from.job.needFunction("AlreadyKeyed", key != nil)
	from.job.mistake("AlreadyKeyed", err)
	from.stage.Keyed = true
	return &KeyedStream[K, T]{keys: keys.Codec, node: chain(from, nil, func(c *Collector[T]) func(T) {
		keyEncoder := encoder[K]{codec: keys}
		return func(v T) {
			encoded, err := keyEncoder.encode(key(v))
			if err != nil {
				c.fail("encoding the key of AlreadyKeyed", err)
				return
			}
			metadata := c.task.Metadata
			metadata.Key = encoded
			c.emitAs(metadata, v)
		}
	})}
}
