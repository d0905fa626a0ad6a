package manifest

import (
	"math"
	"time"

	"github.com/millrace/millrace/internal/cluster"
	"github.com/millrace/millrace/internal/task"
)

// Layout is how a plan lies on a cluster at one moment. It is immutable.
type Layout struct {
	Revision int
	// Stages is in the plan's order.
	Stages []*StageLayout
	Topics task.Topics
}

// StageLayout is one stage's part of a Layout.
type StageLayout struct {
	*task.Stage
	Changelog cluster.Topic
	// Retention is how long the changelog keeps tombstones.
	Retention time.Duration
	// Splits lists each task's splits, at their first offsets.
	Splits [][]task.Split
	// Undealt means that the stage has gained tasks, and none may run until its
	// operator lists are dealt out again.
	Undealt bool
}

// Stage returns the named stage, or nil.
func (l *Layout) Stage(name string) *StageLayout {
	for _, stage := range l.Stages {
		if stage.Name == name {
			return stage
		}
	}
	return nil
}

// RecordOverhead is the most that Kafka adds to a lone record's key, value and
// headers: the batch's header and the record's own.
const RecordOverhead = 256

// Kafka's defaults, for a topic whose settings an ACL hides.
const (
	defaultMaxMessage = 1048588
	defaultMaxAhead   = 3_600_000
)

// maxMessage is the largest batch that the job writes, whatever a topic allows.
const maxMessage = 64 << 20

func (s *survey) layout() *Layout {
	l := &Layout{Revision: s.manifest.Revision, Topics: task.Topics{}}
	for _, name := range s.outputs() {
		l.Topics[name] = s.limits(name)
	}
	for name := range s.internal() {
		l.Topics[name] = s.limits(name)
	}
	for _, stage := range s.plan.Stages {
		recorded := s.manifest.Stages[stage.Name]
		changelog := s.topics[task.ChangelogTopic(s.Job, stage.Name)]
		retention := s.configs[changelog.Name].Int("delete.retention.ms", 86_400_000)
		laid := &StageLayout{
			Stage:     stage,
			Changelog: changelog,
			Retention: time.Duration(min(retention, math.MaxInt64/int64(time.Millisecond))) * time.Millisecond,
			Splits:    make([][]task.Split, recorded.wanted()),
			Undealt:   recorded.wanted() > recorded.Tasks,
		}
		if shuffle := recorded.Shuffle; shuffle != nil {
			for i := range laid.Splits {
				laid.Splits[i] = []task.Split{{Topic: task.ShuffleTopic(s.Job, stage.Name), TopicID: shuffle.Topic, Partition: int32(i), End: task.Unbounded}}
			}
		}
		for _, name := range s.inputs[stage.Name] {
			in := recorded.input(s.topics[name].ID)
			for p, owner := range in.Tasks {
				laid.Splits[owner] = append(laid.Splits[owner], task.Split{Topic: name, TopicID: in.ID, Partition: int32(p), Offset: in.Starts[p], End: task.Unbounded})
			}
		}
		l.Stages = append(l.Stages, laid)
	}
	return l
}

func (s *survey) limits(name string) *task.Topic {
	configs := s.configs[name]
	batch := min(configs.Int("max.message.bytes", defaultMaxMessage), maxMessage)
	// The broker checks the size again after its own compression, which makes noise grow.
	if codec := configs["compression.type"]; codec != "producer" && codec != "uncompressed" {
		batch -= batch/256 + 64
	}
	topic := &task.Topic{
		Name:       name,
		Partitions: s.topics[name].Partitions,
		MaxRecord:  int(batch) - RecordOverhead,
		Compacted:  compacted(configs),
	}
	if configs["message.timestamp.type"] != "LogAppendTime" {
		bound := func(setting string, fallback int64) int64 {
			if millis := configs.Int(setting, fallback); millis < math.MaxInt64 {
				return max(millis, 1)
			}
			return 0
		}
		ahead := int64(math.MaxInt64)
		if configs == nil {
			ahead = defaultMaxAhead
		}
		topic.MaxAhead = bound("message.timestamp.after.max.ms", ahead)
		topic.MaxBehind = bound("message.timestamp.before.max.ms", math.MaxInt64)
	}
	return topic
}
