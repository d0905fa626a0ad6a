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

// Scan is Read for a topic too large to hold: it passes each record to visit,
// in order within each partition, and stops at visit's first error.
func (c *Client) Scan(ctx context.Context, topic string, visit func(*kgo.Record) error) error {
	if err := c.scan(ctx, topic, c.admin.ListEndOffsets, visit); err != nil {
		return fmt.Errorf("devkafka: scan topic %q: %w", topic, err)
	}
	return nil
}

func (c *Client) read(ctx context.Context, topic string, listEnds offsetLister) ([]*kgo.Record, error) {
	var records []*kgo.Record
	err := c.scan(ctx, topic, listEnds, func(record *kgo.Record) error {
		records = append(records, record)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("devkafka: read topic %q: %w", topic, err)
	}
	slices.SortStableFunc(records, func(a, b *kgo.Record) int { return cmp.Compare(a.Partition, b.Partition) })
	return records, nil
}

func (c *Client) scan(ctx context.Context, topic string, listEnds offsetLister, visit func(*kgo.Record) error) error {
	ends, err := listOffsets(ctx, listEnds, topic)
	if err != nil {
		return err
	}
	starts, err := listOffsets(ctx, c.admin.ListStartOffsets, topic)
	if err != nil {
		return err
	}
	unread := make(map[int32]kgo.Offset)
	for partition, end := range ends {
		if starts[partition] < end {
			unread[partition] = kgo.NewOffset().At(starts[partition])
		}
	}
	if len(unread) == 0 {
		return nil
	}
	consumer, err := kgo.NewClient(append(slices.Clone(c.opts),
		kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{topic: maps.Clone(unread)}),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.KeepControlRecords(), // a partition often ends with a transaction marker
	)...)
	if err != nil {
		return err
	}
	defer consumer.Close()

	for len(unread) > 0 {
		fetches := consumer.PollFetches(ctx)
		if err := fetches.Err(); err != nil {
			return err
		}
		for record := range fetches.RecordsAll() {
			end := ends[record.Partition]
			if record.Offset < end && !record.Attrs.IsControl() {
				if err := visit(record); err != nil {
					return err
				}
			}
			if record.Offset+1 >= end {
				delete(unread, record.Partition)
			}
		}
	}
	return nil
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
