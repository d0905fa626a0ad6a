package replica

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/millrace/millrace/rebalance"
)

const (
	standbyPoll = 500 * time.Millisecond
	warmingPoll = 50 * time.Millisecond
	// keepingPace is how long a copy that reached the end counts as caught up.
	// A busy changelog is never at its end for long.
	keepingPace = 2 * time.Second
)

// follower keeps a local copy close behind a task that runs elsewhere.
type follower struct {
	*replica
	id   rebalance.Task
	duty duty
	wake signal
	// warming means that the task is to move here; announce that the group has
	// yet to hear that it can.
	warming, announce atomic.Bool
	behind            atomic.Int64
	caughtUpAt        atomic.Int64
}

func newFollower(r *replica, id rebalance.Task, d duty) *follower {
	f := &follower{replica: r, id: id, duty: d, wake: newSignal()}
	f.behind.Store(-1)
	if d.role == warming {
		f.promote()
	}
	return f
}

// promote says that the task will move here once the copy has caught up.
func (f *follower) promote() {
	f.warming.Store(true)
	f.announce.Store(true)
	f.wake.raise()
}

// lag returns how far behind the copy is, or -1 if that is not known yet.
func (f *follower) lag() int64 {
	if nowMillis()-f.caughtUpAt.Load() < keepingPace.Milliseconds() {
		return 0
	}
	return f.behind.Load()
}

func (f *follower) run(ctx context.Context) error {
	p := f.newReplay(f.duty.stage, f.id.Partition, f.db.Copy(copyName(f.id)))
	return p.persist(ctx, func(ctx context.Context) error {
		if _, err := p.begin(ctx); err != nil {
			return err
		}
		for {
			before := p.Position()
			behind, err := p.step(ctx)
			if err != nil {
				return err
			}
			if f.behind.Store(behind); behind > 0 && p.Position() != before {
				continue
			}
			if behind == 0 {
				f.caughtUpAt.Store(nowMillis())
				if f.announce.Swap(false) {
					f.member.Rejoin()
				}
			}
			poll := standbyPoll
			if f.warming.Load() {
				poll = warmingPoll
			}
			select {
			case <-time.After(poll):
			case <-f.wake:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	})
}
