package task

import (
	"fmt"
	"time"

	"github.com/millrace/millrace/internal/connect"
	"github.com/millrace/millrace/internal/record"
	"github.com/millrace/millrace/internal/scope"
	"github.com/millrace/millrace/internal/shuffle"
	"github.com/millrace/millrace/kafkasink"
)

// step is what is needed to undo the outputs of the current record.
type step struct {
	outputs, immediate outputsMark
	out                int64
	packed             int64
	writers            []savedWriter
	number             uint64
	// size is the bytes that the step has emitted.
	size int
}

type savedWriter struct {
	at    *shuffle.Writer
	saved shuffle.Writer
}

func (t *Task) beginStep() {
	s := &t.step
	s.outputs, s.immediate = t.open.Outputs.mark(), t.immediate.mark()
	s.out, s.packed, s.writers, s.size = t.open.Stats.Out, t.open.packed, s.writers[:0], 0
	s.number++
}

func (t *Task) undoStep() {
	s := &t.step
	t.open.Outputs.truncate(s.outputs)
	t.immediate.truncate(s.immediate)
	t.open.Stats.Out, t.open.packed = s.out, s.packed
	for _, w := range s.writers {
		*w.at = w.saved
	}
	t.Env.Undo()
}

// admit checks one more output of the step against the limits.
func (t *Task) admit(topic *Topic, size int) bool {
	if size > topic.MaxRecord {
		t.Env.Fail(fmt.Errorf("an output of %d bytes is over the %d that topic %q takes after Kafka's overhead: emit less, or raise the topic's max.message.bytes", size, topic.MaxRecord, topic.Name))
	} else if t.step.size += size + outputOverhead; t.step.size > scope.MaxStepSize {
		t.Env.Fail(fmt.Errorf("one record or timer emitted more than %d MiB: spread the work over timers", scope.MaxStepSize>>20))
	}
	return t.Env.Failure() == nil
}

// SetTopics replaces what the task knows of the topics it writes.
func (t *Task) SetTopics(topics Topics) {
	t.Topics = topics
	t.Env.MaxEntry = topics[ChangelogTopic(t.Job, t.Stage.Name)].MaxRecord
	for _, s := range t.sinks {
		s.topic = topics[s.spec.Topic]
	}
	for _, s := range t.shuffles {
		s.topic = topics[s.name]
	}
}

// Sink writes a task's values to a topic.
type Sink struct {
	task  *Task
	spec  *connect.SinkSpec
	topic *Topic
}

// NewSink adds a sink to the task.
func (t *Task) NewSink(spec *connect.SinkSpec) *Sink {
	s := &Sink{task: t, spec: spec}
	t.sinks = append(t.sinks, s)
	return s
}

// Write emits value, nil for a null, with the task's current metadata.
func (s *Sink) Write(value []byte) {
	t, topic := s.task, s.topic
	m := &t.Metadata
	if !t.admit(topic, len(m.Key)+len(value)+record.HeadersSize(m.Headers)) || !s.checkTimestamp() {
		return
	}
	var partition int
	switch {
	case m.Key != nil:
		partition = s.spec.Partitioner(m.Key, int(topic.Partitions))
	case topic.Compacted:
		t.Env.Fail(fmt.Errorf("topic %q is compacted and refuses a null key: key the stream, or set a key with EmitWith", topic.Name))
		return
	default: // one partition per epoch makes for large batches
		partition = int((t.Env.Checkpoint.Epoch + uint64(t.Partition)) % uint64(topic.Partitions))
	}
	if partition < 0 || partition >= int(topic.Partitions) {
		t.Env.Fail(fmt.Errorf("the partitioner chose partition %d, and topic %q has 0 to %d: return one of those", partition, topic.Name, topic.Partitions-1))
		return
	}
	outputs := &t.open.Outputs
	if s.spec.AtLeastOnce {
		outputs = &t.immediate
	}
	outputs.add(topic, int32(partition), m, value)
	t.open.Stats.Out++
}

// maxTimestamp is the last millisecond that the Kafka client can carry: it
// goes through int64 nanoseconds.
const maxTimestamp = (1<<63 - 1) / int64(time.Millisecond)

func (s *Sink) checkTimestamp() bool {
	t, topic := s.task, s.topic
	at := t.Metadata.Timestamp
	// Reading the clock for each record would cost more than the rest of Write.
	if at > t.recently || topic.MaxBehind > 0 {
		t.recently = t.Env.Now()
	}
	switch {
	case at < -1 || at > maxTimestamp:
		t.Env.Fail(fmt.Errorf("the timestamp %d ms is outside what Kafka carries: set one from 1970 to 2262 with EmitWith", at))
	case topic.MaxAhead > 0 && at-t.recently > topic.MaxAhead,
		// Half of the bound is left for the time until the record is sent.
		topic.MaxBehind > 0 && at >= 0 && t.recently-at > max(topic.MaxBehind/2, topic.MaxBehind-60_000):
		t.Env.Fail(fmt.Errorf("topic %q refuses the timestamp %s as too far from now: set another with EmitWith, or raise the topic's message.timestamp.after.max.ms or before.max.ms", topic.Name, time.UnixMilli(at).UTC().Format(time.RFC3339)))
	default:
		return true
	}
	return false
}

// Shuffle sends a task's values to the tasks of the next stage.
type Shuffle struct {
	task   *Task
	name   string
	topic  *Topic
	sender shuffle.Sender
	groups []keyGroup
}

type keyGroup struct {
	writer shuffle.Writer
	// savedAt is the last step that saved the writer for undoing.
	savedAt uint64
}

// NewShuffle adds a shuffle to the given stage.
func (t *Task) NewShuffle(to *Stage) *Shuffle {
	name := ShuffleTopic(t.Job, to.Name)
	s := &Shuffle{
		task:   t,
		name:   name,
		sender: shuffle.Sender{Stage: scope.ID(t.Stage.Name), Task: t.Partition, Version: to.Version},
		groups: make([]keyGroup, t.Topics[name].Partitions),
	}
	t.shuffles = append(t.shuffles, s)
	return s
}

// Write sends value to the key group of key. The hash is part of the stored format.
func (s *Shuffle) Write(key, value []byte) {
	t := s.task
	e := shuffle.Element{Metadata: t.Metadata, Origin: t.Origin, Value: value}
	e.Key = key
	size := e.Size() + shuffle.Overhead
	if !t.admit(s.topic, size) {
		return
	}
	if t.raw != nil {
		raw := *t.raw
		raw.Fit(s.topic.MaxRecord - size)
		e.Raw = &raw
	}
	group := &s.groups[kafkasink.Java(key, len(s.groups))]
	if group.savedAt != t.step.number {
		group.savedAt = t.step.number
		t.step.writers = append(t.step.writers, savedWriter{&group.writer, group.writer})
	}
	t.open.packed += int64(group.writer.Add(s.sender, &e, s.topic.MaxRecord))
}

// TakeImmediate returns what at-least-once sinks have emitted since the last
// call, or nil. The caller sends it, and awaits the acknowledgements before it
// commits the open epoch.
func (t *Task) TakeImmediate() *Outputs {
	if t.immediate.Len() == 0 {
		return nil
	}
	taken := t.immediate
	t.immediate = Outputs{}
	return &taken
}
