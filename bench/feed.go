package main

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/millrace/millrace/bench/internal/child"
)

// feeder writes an input topic, and remembers the phases for the checker.
type feeder struct {
	cluster    *cluster
	topic      string
	keys       *keySpace
	generators [partitions]*generator
	phases     []phase
}

func (c *cluster) newFeeder(topic string, keys *keySpace) *feeder {
	return &feeder{cluster: c, topic: topic, keys: keys, generators: newGenerators(keys)}
}

// write produces a phase.
func (f *feeder) write(ctx context.Context, ph phase) (extent, error) {
	w, err := f.newWriter()
	if err != nil {
		return extent{}, err
	}
	defer w.Close()
	return f.writeWith(ctx, w, ph)
}

// release produces a phase in one transaction. A running engine gets all of it
// at once, and so never waits for the producer or shares the CPU with it.
func (f *feeder) release(ctx context.Context, ph phase) (extent, error) {
	w, err := f.newWriter(kgo.TransactionalID(f.topic+"-feeder"), kgo.TransactionTimeout(10*time.Minute))
	if err != nil {
		return extent{}, err
	}
	defer w.Close()
	if err := w.BeginTransaction(); err != nil {
		return extent{}, err
	}
	e, err := f.writeWith(ctx, w, ph)
	if err != nil {
		return extent{}, err
	}
	flushDisks()
	return e, w.EndTransaction(ctx, kgo.TryCommit)
}

func (f *feeder) writeWith(ctx context.Context, w *writer, ph phase) (extent, error) {
	f.phases = append(f.phases, ph)
	// Runs of one partition fill batches evenly, however fast the broker is.
	const run = 2000
	for from, more := 0, true; more && ctx.Err() == nil; from += run {
		more = false
		for _, g := range f.generators {
			for range min(run, g.length(ph)-from) {
				w.Produce(ctx, g.record(ph.pattern), w.promise)
				more = true
			}
		}
		if err := w.Flush(ctx); err != nil {
			return extent{}, err
		}
	}
	return w.finish(ctx)
}

// schedule says when each record of a paced phase is due.
type schedule struct {
	start     time.Time
	perSecond int
}

// due returns when every partition gets its record number n.
func (s schedule) due(n int) time.Time {
	return s.start.Add(time.Duration(n) * partitions * time.Second / time.Duration(s.perSecond))
}

// pace produces a uniform phase on schedule, until stop closes.
func (f *feeder) pace(ctx context.Context, s schedule, stop <-chan struct{}) (extent, error) {
	w, err := f.newWriter(kgo.ProducerLinger(child.Linger))
	if err != nil {
		return extent{}, err
	}
	defer w.Close()
	for n := 0; ; {
		select {
		case <-ctx.Done():
			return extent{}, context.Cause(ctx)
		case <-stop:
			f.phases = append(f.phases, phase{uniform, n})
			return w.finish(ctx)
		case now := <-time.After(child.Linger):
			for ; s.due(n).Before(now); n++ {
				for _, g := range f.generators {
					w.Produce(ctx, g.record(uniform), w.promise)
				}
			}
		}
	}
}

// writer is a producer that notes where its records land.
type writer struct {
	*kgo.Client
	promise func(*kgo.Record, error)
	// Promises run one at a time, and Flush waits for them.
	written extent
	err     error
}

func (f *feeder) newWriter(opts ...kgo.Opt) (w *writer, err error) {
	w = new(writer)
	w.promise = func(r *kgo.Record, err error) {
		if err != nil {
			w.err = fmt.Errorf("producing to %s: %w", f.topic, err)
			return
		}
		if w.written.end[r.Partition] == 0 {
			w.written.first[r.Partition] = r.Offset
		}
		w.written.end[r.Partition] = r.Offset + 1
	}
	w.Client, err = f.cluster.client(append([]kgo.Opt{
		kgo.DefaultProduceTopic(f.topic),
		kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.ProducerBatchCompression(kgo.Lz4Compression()),
		kgo.ProducerLinger(time.Second),
		kgo.MaxBufferedRecords(100_000),
		kgo.RecordDeliveryTimeout(2 * time.Minute),
	}, opts...)...)
	return w, err
}

func (w *writer) finish(ctx context.Context) (extent, error) {
	if err := errors.Join(w.Flush(ctx), ctx.Err()); err != nil {
		return extent{}, err
	}
	return w.written, w.err
}

// flushDisks keeps the write-back of earlier work out of a timed span.
func flushDisks() {
	_ = exec.Command("sync").Run() // without it, timings are only noisier
}
