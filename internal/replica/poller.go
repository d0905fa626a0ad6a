package replica

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/millrace/millrace/internal/cluster"
	"github.com/millrace/millrace/internal/task"
)

const (
	// maxQueued is the input, in bytes of memory, above which polling waits.
	maxQueued = 8 << 20
	// starveLimit is how long an idle task waits for busy ones before their
	// partitions are paused. Pausing throws a fetch away, so it is the last resort.
	starveLimit = 100 * time.Millisecond
)

// route says where a partition's records go.
type route struct {
	inbox   *inbox
	split   int
	topicID [16]byte
	// from is the offset that was asked for, until records have come; then -1.
	from int64
}

// poller reads the input of all the replica's runners with one consumer.
//
// Partitions are added and removed only on its goroutine, between polls. A
// record fetched for a task's last runner could otherwise reach the next one,
// ahead of its position, and those between would be skipped.
type poller struct {
	*replica
	client *kgo.Client
	// drained is raised when a runner has finished a batch.
	drained signal

	mu         sync.Mutex
	commands   []func()
	cancelPoll context.CancelFunc

	routes  map[cluster.Partition]route
	inboxes map[*inbox][]cluster.Partition
	// topicIDs holds the id under which each topic has been consumed.
	topicIDs map[string][16]byte
}

func newPoller(r *replica) (*poller, error) {
	client, err := r.cluster.NewClient(
		[]kgo.Opt{kgo.FetchMaxWait(250 * time.Millisecond), kgo.FetchMaxBytes(4 << 20), kgo.FetchMaxPartitionBytes(512 << 10), kgo.Rack(r.Rack)},
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.KeepControlRecords(), // so that a position moves past a transaction's marker
		kgo.ConsumeResetOffset(kgo.NoResetOffset()),
	)
	return &poller{
		replica: r, client: client, drained: newSignal(),
		routes: map[cluster.Partition]route{}, inboxes: map[*inbox][]cluster.Partition{}, topicIDs: map[string][16]byte{},
	}, err
}

// do runs command on the poller's goroutine, in order, without waiting for it.
func (p *poller) do(command func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.commands = append(p.commands, command)
	if p.cancelPoll != nil {
		p.cancelPoll()
	}
}

// attach starts feeding the splits, from their positions, to in.
func (p *poller) attach(in *inbox, splits []task.Split) {
	splits = slices.Clone(splits)
	p.do(func() {
		offsets := map[string]map[int32]kgo.Offset{}
		for i, s := range splits {
			if s.Finished() {
				continue
			}
			if id, known := p.topicIDs[s.Topic]; known && id != s.TopicID {
				p.client.PurgeTopicsFromConsuming(s.Topic)
			}
			p.topicIDs[s.Topic] = s.TopicID
			p.routes[partitionOf(s)] = route{in, i, s.TopicID, s.Offset}
			p.inboxes[in] = append(p.inboxes[in], partitionOf(s))
			if offsets[s.Topic] == nil {
				offsets[s.Topic] = map[int32]kgo.Offset{}
			}
			offsets[s.Topic][s.Partition] = kgo.NoResetOffset().At(s.Offset)
		}
		p.client.AddConsumePartitions(offsets)
	})
}

// detach stops feeding in.
func (p *poller) detach(in *inbox) {
	p.do(func() { p.remove(in, slices.Clone(p.inboxes[in])...) })
}

// finish stops feeding one split.
func (p *poller) finish(in *inbox, split task.Split) {
	p.do(func() { p.remove(in, partitionOf(split)) })
}

func (p *poller) remove(in *inbox, partitions ...cluster.Partition) {
	p.inboxes[in] = slices.DeleteFunc(p.inboxes[in], func(own cluster.Partition) bool { return slices.Contains(partitions, own) })
	if len(p.inboxes[in]) == 0 {
		delete(p.inboxes, in)
	}
	partitions = slices.DeleteFunc(partitions, func(own cluster.Partition) bool { return p.routes[own].inbox != in })
	for _, partition := range partitions {
		delete(p.routes, partition)
	}
	p.client.RemoveConsumePartitions(cluster.ByTopic(partitions))
	p.client.ResumeFetchPartitions(cluster.ByTopic(partitions))
}

// consumed drops the batch at the front of in.
func (p *poller) consumed(in *inbox) {
	in.pop()
	p.drained.raise()
	if in.size.Load() < in.resumeBelow.Load() {
		p.do(func() {})
	}
}

func (p *poller) run(ctx context.Context) error {
	var crowdedSince time.Time
	for ctx.Err() == nil {
		poll, cancel := context.WithCancel(ctx)
		p.mu.Lock()
		commands := p.commands
		p.commands, p.cancelPoll = nil, cancel
		p.mu.Unlock()
		for _, command := range commands {
			command()
		}
		queued, starving := p.resumeDrained()
		switch {
		case queued < maxQueued:
			crowdedSince = time.Time{}
			p.dispatch(p.client.PollFetches(poll))
		case crowdedSince.IsZero() || !starving:
			crowdedSince = time.Now()
			fallthrough
		case time.Since(crowdedSince) < starveLimit:
			select {
			case <-p.drained:
			case <-poll.Done():
			case <-time.After(starveLimit):
			}
		default:
			p.pauseBusy()
			crowdedSince = time.Time{}
		}
		cancel()
	}
	return nil
}

// resumeDrained returns the input queued for runners that are not paused, and
// whether one of them has none.
func (p *poller) resumeDrained() (queued int64, starving bool) {
	for in, partitions := range p.inboxes {
		size := in.size.Load()
		if size < in.resumeBelow.Load() {
			in.resumeBelow.Store(0)
			p.client.ResumeFetchPartitions(cluster.ByTopic(partitions))
		}
		if in.resumeBelow.Load() == 0 {
			queued, starving = queued+size, starving || size == 0
		}
	}
	return queued, starving
}

func (p *poller) pauseBusy() {
	share := maxQueued / int64(len(p.inboxes))
	for in := range p.inboxes {
		if size := in.size.Load(); size >= share && in.resumeBelow.Load() == 0 {
			in.resumeBelow.Store(max(share, size/2))
			p.client.PauseFetchPartitions(cluster.ByTopic(p.inboxes[in]))
		}
	}
}

func (p *poller) dispatch(fetches kgo.Fetches) {
	for _, fetch := range fetches {
		for _, topic := range fetch.Topics {
			for _, fetched := range topic.Partitions {
				partition := cluster.Partition{Topic: topic.Topic, Number: fetched.Partition}
				to, routed := p.routes[partition]
				switch {
				case errors.Is(fetched.Err, kerr.UnknownTopicID), errors.Is(fetched.Err, kerr.UnknownTopicOrPartition),
					routed && topic.TopicID != to.topicID && topic.TopicID != [16]byte{}:
					p.discoverNow.raise() // it knows a deleted or recreated topic for what it is
					if routed && len(fetched.Records) > 0 {
						p.abandon(partition, to, kerr.UnknownTopicID)
					}
				case routed && to.from >= 0 && len(fetched.Records) > 0 && min(fetched.Records[0].Offset, fetched.LogStartOffset) > to.from:
					p.abandon(partition, to, kerr.OffsetOutOfRange) // see checkPosition
				case routed:
					if len(fetched.Records) > 0 {
						to.from = -1
						p.routes[partition] = to
						to.inbox.push(&batch{split: to.split, records: fetched.Records})
					}
					if fetched.Err != nil {
						p.abandon(partition, to, fetched.Err)
					}
				case fetched.Partition < 0 && fetched.Err != nil && !errors.Is(fetched.Err, context.Canceled):
					p.fail(cluster.Explain(fetched.Err, "reading topic %q", topic.Topic))
				}
			}
		}
	}
}

// abandon gives a runner the error that ends one of its splits.
func (p *poller) abandon(partition cluster.Partition, to route, err error) {
	to.inbox.push(&batch{split: to.split, err: err})
	p.remove(to.inbox, partition)
}
