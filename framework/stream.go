package framework

import (
	"errors"
	"fmt"

	"github.com/millrace/millrace/internal/connect"
	"github.com/millrace/millrace/internal/scope"
	"github.com/millrace/millrace/internal/task"
)

// Source is what a job reads, such as a *kafkasource.Source.
type Source[T any] = connect.Source[T]

// Sink is what a job writes, such as a *kafkasink.Sink.
type Sink[T any] = connect.Sink[T]

// Stream is a flow of values. It may feed any number of operators and sinks;
// they get the same value, so none may change what it points to.
type Stream[T any] interface {
	// To writes the stream to a sink.
	To(sink Sink[T])
	// WithHooks adds hooks to the operator that makes this stream, and returns
	// the stream.
	WithHooks(hooks Hooks) Stream[T]

	self() *node[T]
}

// node is the output of one operator.
type node[T any] struct {
	job   *Job
	stage *task.Stage
	// op is nil for an operator without a name.
	op    *task.Operator
	hooks []Hooks
	// consumers build, for a task, the functions that take this node's values.
	consumers []func(*task.Task) func(T)
}

func (n *node[T]) self() *node[T] { return n }

// WithHooks adds hooks to the operator that makes this stream, and returns the stream.
func (n *node[T]) WithHooks(hooks Hooks) Stream[T] {
	n.hooks = append(n.hooks, hooks)
	return n
}

// open builds the node and all that follows it for one task.
func (n *node[T]) open(t *task.Task) *Collector[T] {
	c := &Collector[T]{TaskContext: newTaskContext(t, n.op)}
	for _, hooks := range n.hooks {
		t.AddHooks(hooks.bind(&c.TaskContext))
	}
	for _, build := range n.consumers {
		c.consumers = append(c.consumers, build(t))
	}
	return c
}

// chain adds an operator to in's stage. build returns its function for a task.
func chain[In, Out any](in *node[In], op *task.Operator, build func(*Collector[Out]) func(In)) *node[Out] {
	out := &node[Out]{job: in.job, stage: in.stage, op: op}
	in.consumers = append(in.consumers, func(t *task.Task) func(In) { return build(out.open(t)) })
	return out
}

// To writes the stream to a sink.
func (n *node[T]) To(sink Sink[T]) {
	if sink == nil {
		n.job.mistake("To", errors.New("the sink is nil: pass one from kafkasink.New"))
		return
	}
	spec, c := connect.OpenSink(sink)
	where := fmt.Sprintf("the sink of topic %q", spec.Topic)
	values, _, err := scope.NewCodec(c)
	n.job.mistake(where, errors.Join(spec.Mistake, err))
	n.stage.Sinks = append(n.stage.Sinks, &spec)
	n.consumers = append(n.consumers, func(t *task.Task) func(T) {
		out, encoder := t.NewSink(&spec), encoder[T]{codec: values}
		return func(v T) {
			if encoded, err := encoder.encode(v); err != nil {
				t.Env.Fail(fmt.Errorf("encoding for %s: %w", where, err))
			} else {
				out.Write(encoded)
			}
		}
	})
}

// encoder encodes values into a buffer that it reuses.
type encoder[T any] struct {
	codec  scope.Codec[T]
	buffer []byte
}

// encode returns nil only for a null.
func (e *encoder[T]) encode(v T) (encoded []byte, err error) {
	if e.codec.IsNull(v) {
		return nil, nil
	}
	if e.buffer, err = e.codec.Append(e.buffer[:0], v); e.buffer == nil {
		e.buffer = []byte{}
	}
	return e.buffer, err
}

// From reads a source. The name identifies its offsets, and the state of the
// operators up to the next shuffle.
func From[T any](job *Job, name string, source Source[T]) Stream[T] {
	return addSource(job, name, source, false)
}

func addSource[T any](job *Job, name string, source Source[T], keyed bool) *node[T] {
	where := job.claim("source", name)
	n := &node[T]{job: job, stage: &task.Stage{Name: name, Source: &connect.SourceSpec{}, Keyed: keyed}}
	job.plan.Stages = append(job.plan.Stages, n.stage)
	if source == nil {
		job.mistake(where, errors.New("it is nil: pass one from kafkasource.New"))
		return n
	}
	spec, c := connect.OpenSource(source)
	values, _, err := scope.NewCodec(c)
	job.mistake(where, errors.Join(spec.Mistake, err))
	n.stage.Source = &spec
	n.stage.Build = func(t *task.Task) func([]byte, uint32) {
		out := n.open(t)
		return func(value []byte, _ uint32) {
			if keyed && t.Metadata.Key == nil {
				t.Env.Fail(errors.New("the key is null, and FromKeyed needs one: use From and KeyBy for such records"))
			} else if v, err := values.DecodeVersion(values.Version, value); err != nil {
				t.Env.Fail(fmt.Errorf("decoding: %w", err))
			} else {
				out.Emit(v)
			}
		}
	}
	return n
}
