package rebalance

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
)

// tasks parses "a0 a1 b0": a one-letter stage and a one-digit partition each.
func tasks(list string) (parsed []Task) {
	for _, name := range strings.Fields(list) {
		parsed = append(parsed, Task{name[:1], int32(name[1] - '0')})
	}
	return parsed
}

func lags(list string, lag int64) map[Task]int64 {
	byTask := map[Task]int64{}
	for _, t := range tasks(list) {
		byTask[t] = lag
	}
	return byTask
}

func TestPlan(t *testing.T) {
	type want map[string][3]string // active, standby, warming
	stateful := func(n int32) []Stage { return []Stage{{"a", n, true}} }
	for _, c := range []struct {
		name    string
		stages  []Stage
		members []Member
		opts    Options
		want    want
	}{
		{name: "no members", stages: stateful(2), want: want{}},
		{
			name:    "a fresh group is even per stage and in total",
			stages:  []Stage{{"a", 3, true}, {"b", 3, false}},
			members: []Member{{ID: "A"}, {ID: "B"}},
			want:    want{"A": {"a0 a2 b0"}, "B": {"a1 b1 b2"}},
		},
		{
			name:    "the owner keeps working while a joiner warms up",
			stages:  stateful(2),
			members: []Member{{ID: "A", Owned: tasks("a0 a1")}, {ID: "B"}},
			want:    want{"A": {"a0 a1"}, "B": {2: "a1"}},
		},
		{
			name:    "a warm-up under way is kept",
			stages:  stateful(2),
			members: []Member{{ID: "A", Owned: tasks("a0 a1")}, {ID: "B", Following: tasks("a0"), Lag: lags("a0", 1)}},
			want:    want{"A": {"a0 a1"}, "B": {2: "a0"}},
		},
		{
			name:    "a followed copy of unknown lag has not caught up",
			stages:  stateful(2),
			members: []Member{{ID: "A", Owned: tasks("a0 a1")}, {ID: "B", Following: tasks("a0")}},
			want:    want{"A": {"a0 a1"}, "B": {2: "a0"}},
		},
		{
			name:   "a caught-up task is withheld, and its standby pauses",
			stages: stateful(3),
			members: []Member{
				{ID: "A", Owned: tasks("a0 a1"), Following: tasks("a2")},
				{ID: "B", Following: tasks("a0"), Lag: lags("a0", 0)},
				{ID: "C", Owned: tasks("a2"), Following: tasks("a0 a1"), Lag: lags("a0 a1", 0)},
			},
			opts: Options{Standbys: 1},
			want: want{"A": {"a1", "a2"}, "B": {2: "a0"}, "C": {"a2", "a1"}},
		},
		{
			name:   "a released task goes to its next owner, however far the last commit left it behind",
			stages: stateful(2),
			members: []Member{
				{ID: "A", Generation: 5, Owned: tasks("a1"), Lag: lags("a0", 0)},
				{ID: "B", Generation: 5, Following: tasks("a0"), Lag: lags("a0", 900_000)},
			},
			want: want{"A": {"a1"}, "B": {"a0"}},
		},
		{
			name:   "the next owner beats a paused standby after the releaser has exited",
			stages: stateful(1),
			members: []Member{
				{ID: "A", Lag: lags("a0", 2)},
				{ID: "B", Following: tasks("a0"), Lag: lags("a0", 40)},
			},
			want: want{"A": {}, "B": {"a0"}},
		},
		{
			name:   "a warm-up keeps its place beside a standby that is also behind",
			stages: stateful(3),
			members: []Member{
				{ID: "A", Owned: tasks("a0 a1"), Following: tasks("a2")},
				{ID: "B", Following: tasks("a0 a1"), Lag: lags("a0 a1", 50_000)},
				{ID: "C", Owned: tasks("a2"), Following: tasks("a0"), Lag: lags("a0", 0)},
			},
			opts: Options{Standbys: 1},
			want: want{"A": {"a0 a1", "a2"}, "B": {"", "a1", "a0"}, "C": {"a2", "a0"}},
		},
		{
			name:    "a joiner warms up before it builds standbys",
			stages:  stateful(2),
			members: []Member{{ID: "A", Owned: tasks("a0 a1")}, {ID: "B"}},
			opts:    Options{Standbys: 1},
			want:    want{"A": {"a0 a1"}, "B": {2: "a1"}},
		},
		{
			name:   "a restarted owner's disk beats a warm-up that is far behind",
			stages: stateful(1),
			members: []Member{
				{ID: "A", Lag: lags("a0", 0)},
				{ID: "B", Generation: 5, Following: tasks("a0"), Lag: lags("a0", 900_000)},
			},
			want: want{"A": {"a0"}, "B": {}},
		},
		{
			name:    "a stateless task is withheld at once",
			stages:  []Stage{{"a", 2, false}},
			members: []Member{{ID: "A", Owned: tasks("a0 a1")}, {ID: "B"}},
			opts:    Options{Standbys: 1},
			want:    want{"A": {"a0"}, "B": {}},
		},
		{
			name:   "the best copy is promoted although that is uneven",
			stages: stateful(2),
			members: []Member{
				{ID: "A", Owned: tasks("a0"), Following: tasks("a1"), Lag: lags("a1", 3)},
				{ID: "B", Following: tasks("a1"), Lag: lags("a1", 50_000)},
			},
			want: want{"A": {"a0 a1"}, "B": {2: "a1"}},
		},
		{
			name:   "equally good copies share the promotions",
			stages: stateful(2),
			members: []Member{
				{ID: "A", Following: tasks("a0 a1"), Lag: lags("a0 a1", 0)},
				{ID: "B", Following: tasks("a0 a1"), Lag: lags("a0 a1", 0)},
			},
			want: want{"A": {"a0"}, "B": {"a1"}},
		},
		{
			name:    "a joiner warms the tasks that it has on disk",
			stages:  stateful(4),
			members: []Member{{ID: "A", Owned: tasks("a0 a1 a2 a3")}, {ID: "B", Lag: lags("a0 a2", 70_000)}},
			want:    want{"A": {"a0 a1 a2 a3"}, "B": {2: "a0 a2"}},
		},
		{
			name:    "warm-ups are limited, warmest first",
			stages:  stateful(6),
			members: []Member{{ID: "A", Owned: tasks("a0 a1 a2 a3 a4 a5")}, {ID: "B", Lag: lags("a5", 9)}},
			opts:    Options{MaxWarming: 1},
			want:    want{"A": {"a0 a1 a2 a3 a4 a5"}, "B": {2: "a5"}},
		},
		{
			name:    "a leaver keeps stateful tasks while all of them warm up",
			stages:  []Stage{{"a", 3, true}, {"b", 1, false}},
			members: []Member{{ID: "A", Owned: tasks("a0 a1 a2 b0"), Leaving: true}, {ID: "B"}},
			opts:    Options{MaxWarming: 1},
			want:    want{"A": {"a0 a1 a2"}, "B": {2: "a0 a1 a2"}},
		},
		{
			name:    "a leaver is not promoted",
			stages:  stateful(1),
			members: []Member{{ID: "A", Following: tasks("a0"), Lag: lags("a0", 0), Leaving: true}, {ID: "B"}},
			opts:    Options{Standbys: 1},
			want:    want{"A": {}, "B": {"a0"}},
		},
		{
			name:    "everybody is leaving",
			stages:  stateful(2),
			members: []Member{{ID: "A", Owned: tasks("a0"), Leaving: true}, {ID: "B", Owned: tasks("a1"), Leaving: true}},
			want:    want{"A": {}, "B": {}},
		},
		{
			name:    "the higher generation wins a double claim",
			stages:  stateful(1),
			members: []Member{{ID: "A", Generation: 3, Owned: tasks("a0")}, {ID: "B", Generation: 4, Owned: tasks("a0")}},
			want:    want{"A": {}, "B": {"a0"}},
		},
		{
			name:    "nobody wins a tied claim",
			stages:  stateful(1),
			members: []Member{{ID: "A", Generation: 4, Owned: tasks("a0")}, {ID: "B", Generation: 4, Owned: tasks("a0")}},
			want:    want{"A": {}, "B": {}},
		},
		{
			name:    "unknown and repeated claims are ignored",
			stages:  stateful(1),
			members: []Member{{ID: "A", Owned: tasks("a0 a0 a1 z0"), Following: tasks("z1"), Lag: lags("a7", 0)}},
			opts:    Options{Standbys: 2},
			want:    want{"A": {"a0"}},
		},
		{
			name:   "another rack comes before evenness and stickiness",
			stages: stateful(3),
			members: []Member{
				{ID: "A", Rack: "x", Owned: tasks("a0"), Following: tasks("a2")},
				{ID: "B", Rack: "x", Owned: tasks("a1"), Following: tasks("a0"), Lag: lags("a0", 0)},
				{ID: "C", Rack: "y", Owned: tasks("a2")},
			},
			opts: Options{Standbys: 1},
			want: want{"A": {"a0", "a2"}, "B": {"a1"}, "C": {"a2", "a0 a1"}},
		},
		{
			name:   "standbys are evened with the fewest new copies",
			stages: stateful(6),
			members: []Member{
				{ID: "A", Owned: tasks("a0 a1"), Following: tasks("a2 a3 a4 a5")},
				{ID: "B", Owned: tasks("a2 a3"), Following: tasks("a0 a1")},
				{ID: "C", Owned: tasks("a4 a5")},
			},
			opts: Options{Standbys: 1},
			want: want{"A": {"a0 a1", "a4 a5"}, "B": {"a2 a3", "a0 a1"}, "C": {"a4 a5", "a2 a3"}},
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			want := map[string]Assignment{}
			for id, w := range c.want {
				want[id] = Assignment{Active: tasks(w[0]), Standby: tasks(w[1]), Warming: tasks(w[2])}
			}
			if got := Plan(c.stages, c.members, c.opts); !reflect.DeepEqual(got, want) {
				t.Errorf("\n got %v\nwant %v", got, want)
			}
		})
	}
}

// BenchmarkPlan plans 10,000 tasks on 500 members.
func BenchmarkPlan(b *testing.B) {
	for _, c := range []struct{ stages, standbys, racks int }{{1, 0, 0}, {8, 1, 3}, {8, 2, 3}, {100, 2, 3}} {
		var stages []Stage
		for i := range c.stages {
			stages = append(stages, Stage{fmt.Sprint("stage-", i), int32(10_000 / c.stages), true})
		}
		fresh := make([]Member, 500)
		for i := range fresh {
			fresh[i].ID = fmt.Sprint("member-", i)
			if c.racks > 0 {
				fresh[i].Rack = fmt.Sprint("rack-", i%c.racks)
			}
		}
		opts := Options{Standbys: c.standbys}
		steady := func(n int) []Member {
			plan := Plan(stages, fresh[:n], opts)
			members := append([]Member(nil), fresh...)
			for i := range n {
				m := &members[i]
				m.Generation, m.Owned, m.Following, m.Lag = 1, plan[m.ID].Active, plan[m.ID].Standby, map[Task]int64{}
				for _, t := range m.Following {
					m.Lag[t] = 0
				}
			}
			return members
		}
		run := func(name string, members []Member) {
			b.Run(fmt.Sprintf("stages=%d,standbys=%d,racks=%d/%s", c.stages, c.standbys, c.racks, name), func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					Plan(stages, members, opts)
				}
			})
		}
		run("fresh", fresh)
		run("one-joins", steady(499))
		run("half-join", steady(250))
		run("one-crashes", steady(500)[1:])

		// The last round of a doubling: the tasks have moved, and the standbys follow.
		moved, before := steady(500), steady(250)
		for i := range moved {
			moved[i].Following, moved[i].Lag = before[i].Following, before[i].Lag
		}
		run("standbys-spread", moved)
	}
}
