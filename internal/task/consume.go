package task

import (
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/millrace/millrace/internal/fault"
	"github.com/millrace/millrace/internal/record"
	"github.com/millrace/millrace/internal/scope"
)

// sliceSize is how much an epoch may grow in one call of Consume or RunDue.
// The driver can seal or pause the task between calls.
const sliceSize = 256 << 10

// sliceLen is the most records or timers in one such call.
const sliceLen = 1024

// slice bounds one call of Consume or RunDue.
type slice struct {
	steps int
	limit int64
}

func (t *Task) newSlice() slice { return slice{limit: t.Size() + sliceSize} }

// spent counts a step, and reports whether the call should now return.
func (t *Task) spent(s *slice) bool {
	s.steps++
	return s.steps >= sliceLen || t.Yield.Load() || t.Size() >= s.limit
}

// Consume processes some of the next records of a split, at least one element,
// and returns how many records it is done with. Pass it the rest again.
//
// A *RecordError leaves the task just before the bad record, so the work up to
// there can still be committed.
func (t *Task) Consume(split int, records []*kgo.Record) (done int, err error) {
	s := &t.Splits[split]
	budget := t.newSlice()
	for full := false; done < len(records) && !full; done++ {
		r := records[done]
		if r.Offset < s.Offset {
			continue
		}
		if r.Offset < s.End && !r.Attrs.IsControl() {
			if err := t.fetchAhead(split, records[done:]); err != nil {
				return done, err
			}
			if t.Stage.Source != nil {
				err = t.consumeRecord(r)
				full = t.spent(&budget)
			} else if full, err = t.consumePack(s, r, &budget); full {
				break
			}
			if err != nil {
				return done, err
			}
		}
		t.Advance(split, r.Offset+1)
	}
	t.Env.SweepAfter(budget.steps)
	return done, t.endSweep()
}

func (t *Task) consumeRecord(r *kgo.Record) error {
	t.Metadata = record.Metadata{Key: r.Key, Headers: r.Headers, Timestamp: r.Timestamp.UnixMilli()}
	t.Origin = record.Origin{Topic: r.Topic, Partition: r.Partition, Offset: r.Offset}
	if t.Policy == DeadLetter {
		t.sourceRaw = record.Raw{Metadata: t.Metadata, Value: r.Value}
		t.raw = &t.sourceRaw
	}
	return t.process(r.Value, 0)
}

// consumePack processes a pack's elements from the split's index on, and
// reports whether it stopped before the end.
func (t *Task) consumePack(s *Split, r *kgo.Record, budget *slice) (paused bool, err error) {
	pack := &t.pack
	// A pack that was paused is still open; after a restore it is skipped into.
	if t.packAt != r {
		pack.Reset(r.Value)
		if r.Offset != s.Offset {
			s.Offset, s.Index = r.Offset, 0
		}
		for range s.Index {
			pack.Next()
		}
	}
	t.packAt = nil
	if pack.Err() == nil && pack.Sender.Version > t.Stage.Version {
		return false, fault.Permanentf("shuffle %q holds values of codec version %d, and this job reads up to %d: run the newer job", t.Stage.Name, pack.Sender.Version, t.Stage.Version)
	}
	for pack.Next() {
		e := &pack.Element
		t.Metadata, t.Origin, t.raw = e.Metadata, e.Origin, e.Raw
		if err := t.process(e.Value, pack.Sender.Version); err != nil {
			return false, err
		}
		s.Index++
		t.moved = true
		if t.spent(budget) {
			t.packAt = r
			return true, nil
		}
	}
	if err := pack.Err(); err != nil {
		return false, fault.Permanentf("the record at %s[%d]@%d is not a pack that this job can read: %w; only the job may write to this topic", r.Topic, r.Partition, r.Offset, err)
	}
	return false, nil
}

// process runs one value through the operators, as a step that can be undone.
func (t *Task) process(value []byte, version uint32) error {
	t.beginStep()
	metadata := t.Metadata
	t.call(func() { t.input(value, version) })
	if t.Env.Failure() != nil {
		t.Metadata = metadata
		if err := t.reject(value, nil); err != nil {
			return err
		}
	}
	t.Env.Keep()
	t.open.Stats.In++
	return nil
}

func (t *Task) call(f func()) {
	defer func() {
		if value := recover(); value != nil {
			t.Env.Fail(panicked(value))
		}
	}()
	f()
}

func (t *Task) endSweep() error {
	if err := t.Env.Failure(); err != nil {
		t.Env.Abort(err)
		return err
	}
	t.Env.Keep()
	return nil
}

// NextDue returns when RunDue may next have work, or scope.Never.
func (t *Task) NextDue() int64 {
	if len(t.timers) == 0 {
		return t.Env.NextSweep()
	}
	return min(t.Env.NextTimer(), t.Env.NextSweep())
}

// RunDue fires some of the timers that are due, in order, and does some
// background cleanup. Errors are as for Consume.
func (t *Task) RunDue() error {
	now := t.Clock()
	t.Env.SweepDue(now)
	if err := t.endSweep(); err != nil || len(t.timers) == 0 {
		return err
	}
	t.Env.BeginTimers()
	for budget := t.newSlice(); ; {
		timer, due := t.Env.DueTimer(now)
		if !due {
			return t.Env.Failure()
		}
		if err := t.fire(timer); err != nil || t.spent(&budget) {
			return err
		}
	}
}

func (t *Task) fire(timer scope.Timer) error {
	callback := t.timers[timer.Operator]
	if callback == nil {
		return nil // it stays stored, in case its operator comes back
	}
	metadata := record.Metadata{Key: timer.Key, Timestamp: t.Env.Now()}
	t.Metadata, t.Origin, t.raw = metadata, record.Origin{Partition: -1, Offset: -1}, nil
	t.beginStep()
	t.Env.RemoveTimer(timer)
	t.call(func() { callback(timer.At) })
	if t.Env.Failure() != nil {
		t.Metadata = metadata
		if err := t.reject(nil, &timer); err != nil {
			return err
		}
		t.Env.RemoveTimer(timer)
	}
	t.Env.Keep()
	return nil
}
