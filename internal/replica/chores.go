package replica

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"time"

	"github.com/millrace/millrace/internal/cluster"
	"github.com/millrace/millrace/internal/manifest"
)

const (
	purgeInterval = 30 * time.Second
	// storeSyncInterval bounds how much of the changelog a crash makes us replay.
	storeSyncInterval = 10 * time.Second
)

// publish makes layout current, unless it is old or no different. It reports
// whether the tasks or their splits changed.
func (r *replica) publish(layout *manifest.Layout) (tasksChanged bool) {
	for {
		old := r.layout.Load()
		if old != nil && (layout.Revision < old.Revision || sameTasks(old, layout) && reflect.DeepEqual(old.Topics, layout.Topics)) {
			return false
		}
		if r.layout.CompareAndSwap(old, layout) {
			return old != nil && !sameTasks(old, layout)
		}
	}
}

func sameTasks(a, b *manifest.Layout) bool {
	return a.Revision == b.Revision && slices.EqualFunc(a.Stages, b.Stages, func(a, b *manifest.StageLayout) bool {
		return a.Retention == b.Retention && slices.EqualFunc(a.Splits, b.Splits, slices.Equal)
	})
}

// discover watches for new partitions and for topics that have gone or changed.
func (r *replica) discover(ctx context.Context) error {
	return r.every(ctx, r.DiscoveryInterval, r.discoverNow, func(ctx context.Context) error {
		changed, err := r.syncLayout(ctx)
		if changed {
			r.member.Rejoin()
		}
		return err
	})
}

// fence ends the transactions of members that have gone. The leader does so
// after each round and now and then; anyone does when a restore is blocked.
func (r *replica) fence(ctx context.Context) error {
	return r.every(ctx, r.SessionTimeout, r.fenceNow, func(ctx context.Context) error {
		if !r.roster.shouldFence() {
			return nil
		}
		fenced, err := r.cluster.FenceAbsent(ctx, r.Job)
		if len(fenced) > 0 {
			r.Logger.Info("aborted the open transactions of former replicas", "ids", fenced)
		}
		return unlessHarmless(err)
	})
}

// unlessHarmless keeps a denied chore from stopping a job that can do without it.
func unlessHarmless(err error) error {
	if err == nil {
		return nil
	}
	return errors.New(err.Error())
}

// purge deletes what this replica's tasks have committed reading from shuffles.
func (r *replica) purge(ctx context.Context) error {
	return r.every(ctx, purgeInterval, nil, func(ctx context.Context) error {
		below := map[cluster.Partition]int64{}
		r.roster.eachRunner(func(run *runner) {
			if offset := run.purgeable.Swap(0); offset > 0 {
				below[partitionOf(run.splits[0])] = offset
			}
		})
		if len(below) == 0 {
			return nil
		}
		return unlessHarmless(r.cluster.Purge(ctx, below))
	})
}

// tidy removes the local state of tasks that left a while ago.
func (r *replica) tidy(ctx context.Context) error {
	idleSince := map[string]time.Time{}
	return r.every(ctx, min(max(r.StateCleanupDelay/4, 10*time.Millisecond), 30*time.Second), nil, func(context.Context) error {
		stillIdle := map[string]time.Time{}
		defer func() { idleSince = stillIdle }()
		for name := range r.db.Marks() {
			err := r.roster.ifIdle(name, func() error {
				since, seen := idleSince[name]
				if !seen {
					since = time.Now()
				}
				if time.Since(since) < r.StateCleanupDelay {
					stillIdle[name] = since
					return nil
				}
				r.Logger.Info("removing the local state of a task that runs elsewhere", "task", name)
				return r.db.Copy(name).Drop()
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (r *replica) syncStore(ctx context.Context) {
	if err := r.every(ctx, storeSyncInterval, nil, func(context.Context) error { return r.db.Sync() }); err != nil {
		r.fail(err)
	}
}
