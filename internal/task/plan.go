// Package task is the core of a job: it runs one partition of one stage,
// turning input into epochs for someone else to commit. It has no network, no
// goroutine and no clock of its own.
package task

import (
	"slices"

	"github.com/millrace/millrace/internal/connect"
	"github.com/millrace/millrace/internal/schema"
	"github.com/millrace/millrace/internal/scope"
	"github.com/millrace/millrace/state"
)

// Plan is a job's graph, cut into stages at its shuffles.
type Plan struct {
	Name string
	// Backend overrides the configured one, if it is set.
	Backend state.Backend
	// Stages lists each stage after those that feed it.
	Stages []*Stage
}

// Stage is a chain of operators behind one source or one shuffle.
type Stage struct {
	Name string
	// Source is nil for a stage behind a shuffle.
	Source *connect.SourceSpec
	// Keyed means that keyed state relies on the input's partitioning.
	Keyed bool
	// KeyGroups is a new shuffle's partition count, or 0 for the default.
	KeyGroups int
	// Key and Value describe what the shuffle carries.
	Key, Value schema.Schema
	// Version is the newest codec version that the stage can read.
	Version uint32

	Operators []*Operator
	Sinks     []*connect.SinkSpec
	// Feeds lists the stages that this one shuffles to.
	Feeds []*Stage

	// Build chains the operators for one task, and returns the function that
	// takes each input value, written at the given codec version.
	Build func(t *Task) func(value []byte, version uint32)
}

// Operator is a step of a stage that has a durable name.
type Operator struct {
	Name string
	// Key is nil for an operator without keyed state.
	Key    *schema.Schema
	States []*scope.Spec
	// KeyedByInput means that its key is the input record's, so its state can
	// be fetched ahead.
	KeyedByInput bool
	Timers       bool
}

// Stateful reports whether the stage keeps anything per key.
func (s *Stage) Stateful() bool {
	return slices.ContainsFunc(s.Operators, func(op *Operator) bool { return op.Timers }) || s.hasState(scope.Kind.Keyed)
}

// Redistributes reports whether the stage has even-split or union lists.
func (s *Stage) Redistributes() bool { return s.hasState(scope.Kind.Redistributed) }

func (s *Stage) hasState(is func(scope.Kind) bool) bool {
	for _, op := range s.Operators {
		if slices.ContainsFunc(op.States, func(spec *scope.Spec) bool { return is(spec.Kind) }) {
			return true
		}
	}
	return false
}

// SinkTopics returns the topics that the job's sinks write.
func (p *Plan) SinkTopics() (topics []string) {
	for _, stage := range p.Stages {
		for _, sink := range stage.Sinks {
			topics = append(topics, sink.Topic)
		}
	}
	slices.Sort(topics)
	return slices.Compact(topics)
}

// ShuffleTopic names the topic that feeds a stage. Stage names hold no dot, so
// no two jobs can arrive at one name.
func ShuffleTopic(job, stage string) string { return job + "." + stage + ".shuffle" }

// ChangelogTopic names a stage's changelog.
func ChangelogTopic(job, stage string) string { return job + "." + stage + ".changelog" }

// Job is anything that yields a Plan.
type Job interface{ compile() (*Plan, error) }

// Compiler implements Job when it is embedded, and adds nothing to the public API.
type Compiler func() (*Plan, error)

func (c Compiler) compile() (*Plan, error) { return c() }

// Compile returns the job's plan, or all the mistakes in its graph.
func Compile(job Job) (*Plan, error) { return job.compile() }
