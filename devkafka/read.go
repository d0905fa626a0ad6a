package devkafka

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

// Read returns a topic's committed records up to the end it has now, ordered
// by partition and then offset. It holds them all in memory.
//
// It waits for open transactions to end, so it misses nothing that was
// committed before the call.
func (c *Client) Read(ctx context.Context, topic string) ([]*kgo.Record, error) {
	return c.read(ctx, topic, c.admin.ListEndOffsets)
}

// ReadStable is Read without the wait: it stops at each partition's first open
// transaction. A commit reaches the partitions a moment after it is
// acknowledged, so the latest may be missing.
func (c *Client) ReadStable(ctx context.Context, topic string) ([]*kgo.Record, error) {
	return c.read(ctx, topic, c.admin.ListCommittedOffsets)
}

func (c *Client) read(ctx context.Context, topic string, listEnds offsetLister) ([]*kgo.Record, error) {
	records, err := c.readTo(ctx, topic, listEnds)
	if err != nil {
		return nil, fmt.Errorf("devkafka: read topic %q: %w", topic, err)
	}
	slices.SortStableFunc(records, func(a, b *kgo.Record) int { return cmp.Compare(a.Partition, b.Partition) })
	return records, nil
}

func (c *Client) readTo(ctx context.Context, topic string, listEnds offsetLister) ([]*kgo.Record, error) {
	ends, err := listOffsets(ctx, listEnds, topic)
	if err != nil {
		return nil, err
	}
	starts, err := listOffsets(ctx, c.admin.ListStartOffsets, topic)
	if err != nil {
		return nil, err
	}
	unread := make(map[int32]kgo.Offset)
	for partition, end := range ends {
		if starts[partition] < end {
			unread[partition] = kgo.NewOffset().At(starts[partition])
		}
	}
	if len(unread) == 0 {
		return nil, nil
	}
	consumer, err := kgo.NewClient(append(slices.Clone(c.opts),
		kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{topic: maps.Clone(unread)}),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.KeepControlRecords(), // a partition often ends with a transaction marker
	)...)
	if err != nil {
		return nil, err
	}
	defer consumer.Close()

	var records []*kgo.Record
	for len(unread) > 0 {
		fetches := consumer.PollFetches(ctx)
		if err := fetches.Err(); err != nil {
			return nil, err
		}
		for record := range fetches.RecordsAll() {
			end := ends[record.Partition]
			if record.Offset < end && !record.Attrs.IsControl() {
				records = append(records, record)
			}
			if record.Offset+1 >= end {
				delete(unread, record.Partition)
			}
		}
	}
	return records, nil
}

type offsetLister func(ctx context.Context, topics ...string) (kadm.ListedOffsets, error)

// listOffsets returns an offset for every partition of the topic.
func listOffsets(ctx context.Context, list offsetLister, topic string) (map[int32]int64, error) {
	listed, err := list(ctx, topic)
	if err := cmp.Or(err, listed.Error()); err != nil {
		return nil, err
	}
	if len(listed[topic]) == 0 {
		return nil, kerr.UnknownTopicOrPartition
	}
	offsets := make(map[int32]int64, len(listed[topic]))
	for partition, o := range listed[topic] {
		offsets[partition] = o.Offset
	}
	return offsets, nil
}
