package memkafka

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/millrace/millrace/changelog"
	"github.com/millrace/millrace/internal/manifest"
	"github.com/millrace/millrace/internal/store"
	"github.com/millrace/millrace/internal/task"
)

// adopt records plan's shape, unless it cannot read what is stored.
func (j *Job) adopt(plan *task.Plan) error {
	recorded, err := json.Marshal(j.manifest)
	if err != nil {
		return err
	}
	next := &manifest.Manifest{}
	if err := json.Unmarshal(recorded, next); err != nil {
		return err
	}
	if _, err := next.Adopt(plan); err != nil {
		return err
	}
	for _, stage := range plan.Stages {
		if stage.Source == nil {
			topic := j.Cluster.ensure(task.ShuffleTopic(j.Name, stage.Name), cmp.Or(stage.KeyGroups, j.KeyGroups))
			next.Stages[stage.Name].Tasks = topic.Partitions
		}
	}
	j.manifest, j.Plan = next, plan
	return nil
}

// written returns the topics that the job writes.
func (j *Job) written() task.Topics {
	topics := task.Topics{}
	add := func(t *Topic) {
		limits := t.Topic
		topics[t.Name] = &limits
	}
	for _, name := range j.Plan.SinkTopics() {
		add(j.Cluster.Topic(name))
	}
	if j.DeadLetters != "" {
		add(j.Cluster.Topic(j.DeadLetters))
	}
	for _, stage := range j.Plan.Stages {
		add(j.Changelog(stage.Name))
		if stage.Source == nil {
			add(j.Cluster.Topic(task.ShuffleTopic(j.Name, stage.Name)))
		}
	}
	return topics
}

// Changelog returns a stage's changelog topic.
func (j *Job) Changelog(stage string) *Topic {
	return j.Cluster.ensure(task.ChangelogTopic(j.Name, stage), 0)
}

// inputs returns the topics that a stage reads.
func (j *Job) inputs(stage *task.Stage) (topics []*Topic) {
	if stage.Source == nil {
		return []*Topic{j.Cluster.Topic(task.ShuffleTopic(j.Name, stage.Name))}
	}
	for _, name := range stage.Source.Topics {
		topics = append(topics, j.Cluster.Topic(name))
	}
	if pattern := stage.Source.Pattern; pattern != nil {
		written := j.written()
		for _, name := range slices.Sorted(maps.Keys(j.Cluster.topics)) {
			if pattern.MatchString(name) && written[name] == nil && !slices.Contains(stage.Source.Topics, name) {
				topics = append(topics, j.Cluster.Topic(name))
			}
		}
	}
	return topics
}

type splitID struct {
	stage, topic string
	partition    int32
}

// splits returns each task's splits. A new partition gets a new task, except in
// a keyed stage, whose tasks are its partitions.
func (j *Job) splits(stage *task.Stage) ([][]task.Split, error) {
	log := j.Changelog(stage.Name)
	splits := make([][]task.Split, log.Partitions)
	for _, topic := range j.inputs(stage) {
		if stage.Keyed && len(splits) > 0 && len(splits) != len(topic.Logs) {
			return nil, fmt.Errorf("source %q is declared already keyed over %d partitions, but topic %q has %d: give all its topics the same count and never add to it", stage.Name, len(splits), topic.Name, topic.Partitions)
		}
		for partition := range topic.Partitions {
			id := splitID{stage.Name, topic.Name, partition}
			owner, known := j.owners[id]
			switch {
			case !known && stage.Keyed:
				owner = int(partition)
			case !known:
				owner = len(splits)
			case stage.Keyed && owner != int(partition):
				return nil, fmt.Errorf("source %q was not keyed when it began to read topic %q, and its partitions are in different tasks: use KeyBy", stage.Name, topic.Name)
			}
			if j.owners[id] = owner; owner == len(splits) {
				splits = append(splits, nil)
				log.Grow(len(splits))
			}
			splits[owner] = append(splits[owner], task.Split{Topic: topic.Name, TopicID: topic.ID, Partition: partition, End: task.Unbounded})
		}
	}
	return splits, nil
}

// deal redistributes the operator lists of a stage that has gained tasks.
func (j *Job) deal(stage *task.Stage, splits [][]task.Split) error {
	log, recorded := j.Changelog(stage.Name), j.manifest.Stages[stage.Name]
	grown := recorded.Tasks > 0 && recorded.Tasks < log.Partitions
	if recorded.Tasks = log.Partitions; !grown || !stage.Redistributes() {
		return nil
	}
	checkpoints := make([]*changelog.Checkpoint, len(splits))
	for i := range checkpoints {
		local := store.NewMemory().Copy("")
		err := j.replay(stage.Name, int32(i), local)
		if err == nil {
			checkpoints[i], err = changelog.ParseCheckpoint(local.Mark().Checkpoint)
		}
		if err != nil {
			return err
		}
	}
	epochs, err := task.Deal(&log.Topic, checkpoints, splits, time.UnixMilli(j.Cluster.Now))
	for _, e := range epochs {
		j.Cluster.commit(e)
	}
	return err
}
