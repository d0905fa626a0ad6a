package main

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

// monitor follows the output of a paced phase as a committed reader sees it.
type monitor struct {
	schedule schedule

	mu         sync.Mutex
	partitions [partitions]struct {
		seen    int
		last    time.Time
		replica int // that wrote the last record
	}
	window window
}

// window sums up the records that arrived in some span of time.
type window struct {
	records int64
	// pause is the longest gap between two records of one partition, and delay
	// the longest time from an input being due to its output arriving.
	pause, delay time.Duration
}

// follow reads until ctx ends or a fetch fails.
func (m *monitor) follow(ctx context.Context, client *kgo.Client) error {
	for {
		fetches := client.PollFetches(ctx)
		if err := fetches.Err(); err != nil {
			return err
		}
		now := time.Now()
		for r := range fetches.RecordsAll() {
			if len(r.Value) > 0 { // the final check reports any other
				m.observe(now, r.Partition, int(r.Value[0]))
			}
		}
	}
}

func (m *monitor) observe(now time.Time, partition int32, replica int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := &m.partitions[partition]
	if p.seen > 0 {
		m.window.pause = max(m.window.pause, now.Sub(p.last))
	}
	m.window.delay = max(m.window.delay, now.Sub(m.schedule.due(p.seen)))
	m.window.records++
	p.seen, p.last, p.replica = p.seen+1, now, replica
}

// take returns the window since the last call.
func (m *monitor) take() window {
	m.mu.Lock()
	defer m.mu.Unlock()
	w := m.window
	m.window = window{}
	return w
}

// healthy reports whether every partition has had output after since, is less
// than a second behind, and is served by one of the replicas, each of which
// serves at least share.
func (m *monitor) healthy(now, since time.Time, replicas []int, share int) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	served := make(map[int]int)
	for _, p := range m.partitions {
		if !m.schedule.due(p.seen-1).After(since) || now.Sub(m.schedule.due(p.seen)) > time.Second || !slices.Contains(replicas, p.replica) {
			return false
		}
		served[p.replica]++
	}
	return !slices.ContainsFunc(replicas, func(r int) bool { return served[r] < share })
}
