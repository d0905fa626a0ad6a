package replica

import (
	"context"
	"slices"
	"time"

	"github.com/millrace/millrace/internal/cluster"
	"github.com/millrace/millrace/internal/manifest"
	"github.com/millrace/millrace/internal/task"
)

func partitionOf(s task.Split) cluster.Partition {
	return cluster.Partition{Topic: s.Topic, Number: s.Partition}
}

func partitionsOf(splits ...[]task.Split) (partitions []cluster.Partition) {
	for _, s := range slices.Concat(splits...) {
		partitions = append(partitions, partitionOf(s))
	}
	return partitions
}

func (p *process) bounded(stage *task.Stage) bool {
	return stage.Source != nil && (p.Bounded || stage.Source.Bounded)
}

// resolveEnds takes the high watermarks, not the last stable offsets: records
// committed before the start may lie behind a transaction that is still open.
func (r *replica) resolveEnds(ctx context.Context) error {
	if r.ends != nil {
		return nil
	}
	var partitions []cluster.Partition
	for _, stage := range r.layout.Load().Stages {
		if r.bounded(stage.Stage) {
			partitions = append(partitions, partitionsOf(stage.Splits...)...)
		}
	}
	ends, err := r.cluster.Offsets(ctx, cluster.HighWatermark, partitions...)
	if err == nil {
		r.ends = ends
	}
	return err
}

// awaitEnd closes finished once every task of a bounded job, on whichever
// replica, has committed all of its input.
func (r *replica) awaitEnd(ctx context.Context, finished chan<- struct{}) error {
	if slices.ContainsFunc(r.plan.Stages, func(s *task.Stage) bool { return s.Source != nil && !r.bounded(s) }) {
		return nil
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	// A stage's ends are fixed when the stages before it are done.
	stages, ends := r.layout.Load().Stages, r.ends
	return r.every(ctx, 50*time.Millisecond, nil, func(ctx context.Context) (err error) {
		if ctx.Err() != nil || !r.roster.settled() {
			return nil
		}
		committed, err := r.cluster.Committed(ctx, r.Job)
		for ; err == nil && len(stages) > 0; stages, ends = stages[1:], nil {
			if ends, err = r.endsOf(ctx, stages[0], ends); err != nil {
				return err
			}
			for i, splits := range stages[0].Splits {
				for _, p := range partitionsOf(splits) {
					if c := committed[p]; !c.By(stages[0].Changelog, int32(i)) || c.Offset < ends[p] {
						return nil
					}
				}
			}
		}
		if err == nil {
			close(finished)
			stop()
		}
		return err
	})
}

func (r *replica) endsOf(ctx context.Context, stage *manifest.StageLayout, known map[cluster.Partition]int64) (map[cluster.Partition]int64, error) {
	switch {
	case stage.Source != nil:
		return r.ends, nil
	case known != nil:
		return known, nil
	}
	ends, err := r.cluster.Offsets(ctx, cluster.HighWatermark, partitionsOf(stage.Splits...)...)
	if err != nil {
		return nil, err
	}
	return ends, nil
}
