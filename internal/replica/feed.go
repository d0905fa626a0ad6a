package replica

import (
	"context"
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/millrace/millrace/internal/cluster"
	"github.com/millrace/millrace/internal/fault"
	"github.com/millrace/millrace/internal/task"
)

// probeInterval is how long, in milliseconds, a bounded split may give nothing
// before it is checked for a gap at its end.
const probeInterval = 1000

func awaitsEnd(s task.Split) bool { return s.End != task.Unbounded && !s.Finished() }

// feed gives the task some of its input, and reports whether there was any.
func (r *runner) feed(ctx context.Context, now int64) (fed bool, err error) {
	b := r.inbox.front()
	if b == nil {
		return r.probe(ctx, now), nil
	}
	r.probeAt = now + probeInterval
	split := &r.task.Splits[b.split]
	switch {
	case split.Finished():
	case len(b.records) > 0:
		done, err := r.task.Consume(b.split, b.records)
		if b.records = b.records[done:]; err != nil || len(b.records) > 0 {
			return true, err
		}
		if split.Finished() {
			r.poller.finish(r.inbox, *split)
		}
	case b.err != nil:
		return true, r.explainFetch(ctx, b.split, b.err)
	}
	r.poller.consumed(r.inbox)
	return true, nil
}

// probe moves bounded splits over a tail that compaction has emptied, of which
// a consumer says nothing.
func (r *runner) probe(ctx context.Context, now int64) (moved bool) {
	if r.probeAt == 0 {
		r.probeAt = now + probeInterval
	}
	if now < r.probeAt {
		return false
	}
	r.probeAt = now + probeInterval
	for i, s := range r.task.Splits {
		if !awaitsEnd(s) {
			continue
		}
		empty := true
		next, _, err := r.cluster.Log(partitionOf(s), s.TopicID).Read(ctx, s.Offset, func(_, _ []byte) { empty = false })
		if err == nil && empty && next > s.Offset { // the consumer reports any error
			r.task.Advance(i, next)
			moved = true
		}
	}
	return moved
}

// explainFetch handles a failed fetch, after which the split gives no more.
func (r *runner) explainFetch(ctx context.Context, index int, fetchErr error) error {
	split := r.task.Splits[index]
	p := partitionOf(split)
	if errors.As(fetchErr, new(*kgo.ErrDataLoss)) {
		return fault.Permanentf("the brokers have lost records of %v that the job had read: check that unclean.leader.election.enable is false, and start afresh under another job name: %w", p, fetchErr)
	}
	if !errors.Is(fetchErr, kerr.OffsetOutOfRange) {
		return cluster.Explain(fetchErr, "reading %v", p)
	}
	if err := r.checkPosition(ctx, index); err != nil {
		return err
	}
	r.poller.detach(r.inbox)
	r.inbox = newInbox(r.wake)
	r.poller.attach(r.inbox, r.task.Splits)
	return nil
}

// checkPosition fails if a split's position is outside its partition. It must
// come before the first fetch too: franz-go silently moves a first offset into
// the log, even under NoResetOffset.
func (r *runner) checkPosition(ctx context.Context, index int) error {
	split := r.task.Splits[index]
	p := partitionOf(split)
	start, end, err := r.cluster.Log(p, split.TopicID).Bounds(ctx)
	switch {
	case err != nil:
		return err
	case split.Offset > end:
		if _, err := r.syncLayout(ctx); err != nil { // it knows a recreated topic for what it is
			return err
		}
		return fault.Permanentf("the job is at offset %d of %v, which ends at %d, so the topic has lost records: start afresh under another job name", split.Offset, p, end)
	case split.Offset >= start:
	case r.stage.Source == nil:
		return fault.Permanentf("offsets %d to %d of %v were deleted before the job read them: only the job may delete from a shuffle topic; start afresh under another job name", split.Offset, start-1, p)
	case !r.stage.Source.SkipLost:
		return fault.Permanentf("offsets %d to %d of %v were deleted, by retention or by hand, before the job read them: raise the topic's retention; then go on without them by adding SkipLost to the source, or start afresh under another job name", split.Offset, start-1, p)
	default:
		r.log.Error("skipping records that were deleted before the job read them", "topic", p.Topic, "partition", p.Number, "from", split.Offset, "to", start-1)
		r.task.Advance(index, start)
	}
	return nil
}
