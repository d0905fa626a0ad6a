package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/millrace/millrace/bench/internal/child"
)

func (h *harness) count(ctx context.Context) (_ []result, err error) {
	keys := h.size(h.keys, 100_000, 100_000)
	records := h.size(h.records, 10_000_000, 1_000_000)

	log.Printf("count: writing %d records", records)
	topic := h.newName()
	defer func() { err = errors.Join(err, h.remove(topic)) }()
	if err := h.createTopic(ctx, topic); err != nil {
		return nil, err
	}
	input := h.newFeeder(topic, newKeySpace(keys))
	written, err := input.write(ctx, phase{uniform, records / partitions})
	if err != nil {
		return nil, err
	}

	log.Print("count: warming the broker up")
	if err := h.warmBroker(ctx, topic, written); err != nil {
		return nil, fmt.Errorf("warming the broker up: %w", err)
	}

	measure := func(ctx context.Context, t *trial) ([]result, error) {
		t.heapMiB = 1024
		flushDisks()
		p, err := t.start(1)
		if err != nil {
			return nil, err
		}
		r, err := t.throughput(ctx, "count", p, written)
		if err != nil {
			return nil, err
		}
		if err := p.stop(ctx); err != nil {
			return nil, err
		}
		r.Keys = keys
		return []result{r}, t.checkOutput(ctx, input)
	}
	return h.inTurn("count", h.engines, func(engine string) ([]result, error) {
		return h.trial(ctx, engine, child.Count, topic, measure)
	})
}

// warmBroker copies half of a topic in many short transactions, or else the
// first engine would share the CPU with the broker's JIT compiler.
func (h *harness) warmBroker(ctx context.Context, topic string, written extent) error {
	if err := h.build(ctx, engineCopy); err != nil {
		return err
	}
	_, err := h.trial(ctx, engineCopy, child.Count, topic, func(ctx context.Context, t *trial) ([]result, error) {
		t.spec.CommitInterval = 5 * time.Millisecond
		p, err := t.start(1)
		if err != nil {
			return nil, err
		}
		if _, err := t.awaitCommitted(ctx, written, written.records()/2); err != nil {
			return nil, err
		}
		return nil, p.stop(ctx)
	})
	return err
}
