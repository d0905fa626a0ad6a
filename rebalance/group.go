package rebalance

import (
	"cmp"
	"math"
	"slices"
	"strings"
)

// nobody stands in for a member's index.
const nobody = -1

// group is the input of Plan, sorted and indexed, with the decisions made so far.
type group struct {
	members []Member // by ID; everything else refers to a member by its index
	staying []int    // the members that are not leaving
	stages  [][]task // slices of tasks, one per stage
	tasks   []task   // by stage and partition
}

// task is what the members report of a Task, and what is decided for it.
type task struct {
	Task
	stateful bool
	owners   []int       // claimants of the highest generation; several are a conflict
	copies   []localCopy // on staying members, in member order
	released bool        // a member of the latest generation has a complete copy that it does not follow

	homes    []int // where it can run without a move
	target   int   // where it runs once the group has settled
	active   int
	warming  int
	standbys []int
}

// localCopy is one member's copy of a task that it does not own.
type localCopy struct {
	member    int
	lag       int64
	following bool
}

const (
	unknownLag = math.MaxInt64
	// shortLag is a number of changelog records that replays in a moment.
	shortLag = 10_000
)

// warmth ranks members by how soon they could run a task. Lower is sooner.
type warmth int

const (
	readyFollowed warmth = iota + 1
	readyIdle
	warmingUp // followed and behind, on a task with a warm-up under way
	followed
	nearIdle
	farIdle
	cold
)

func (c localCopy) warmth() warmth {
	switch {
	case c.lag == 0 && c.following:
		return readyFollowed
	case c.lag == 0:
		return readyIdle
	case c.following:
		return followed
	case c.lag <= shortLag:
		return nearIdle
	default:
		return farIdle
	}
}

func (t *task) warmthOn(member int) warmth {
	i, ok := slices.BinarySearchFunc(t.copies, member, func(c localCopy, m int) int { return cmp.Compare(c.member, m) })
	if !ok {
		return cold
	}
	return t.copies[i].warmth()
}

func (t *task) followers() int {
	n := 0
	for _, c := range t.copies {
		if c.following {
			n++
		}
	}
	return n
}

func newGroup(stages []Stage, members []Member) *group {
	g := &group{members: slices.Clone(members)}
	slices.SortFunc(g.members, func(a, b Member) int { return strings.Compare(a.ID, b.ID) })
	byName := g.addTasks(stages)
	find := func(t Task) *task {
		if tasks := byName[t.Stage]; t.Partition >= 0 && int(t.Partition) < len(tasks) {
			return &tasks[t.Partition]
		}
		return nil
	}

	latest := int32(math.MinInt32)
	for i, m := range g.members {
		latest = max(latest, m.Generation)
		if !m.Leaving {
			g.staying = append(g.staying, i)
		}
		for _, owned := range m.Owned {
			if t := find(owned); t != nil {
				g.addClaim(t, i)
			}
		}
	}
	for i, m := range g.members {
		for held, c := range copiesOf(m, i) {
			t := find(held)
			if t == nil || !t.stateful {
				continue
			}
			if c.warmth() == readyIdle && m.Generation == latest {
				t.released = true
			}
			if !m.Leaving {
				t.copies = append(t.copies, c)
			}
		}
	}
	return g
}

// addTasks lists the stages' tasks, and returns them by stage name.
func (g *group) addTasks(stages []Stage) map[string][]task {
	stages = slices.Clone(stages)
	slices.SortFunc(stages, func(a, b Stage) int { return strings.Compare(a.Name, b.Name) })
	total := 0
	for _, s := range stages {
		total += int(max(s.Tasks, 0))
	}
	g.tasks = make([]task, 0, total)
	byName := make(map[string][]task, len(stages))
	for _, s := range stages {
		first := len(g.tasks)
		for p := range s.Tasks {
			g.tasks = append(g.tasks, task{
				Task: Task{s.Name, p}, stateful: s.Stateful,
				target: nobody, active: nobody, warming: nobody,
			})
		}
		byName[s.Name] = g.tasks[first:]
		g.stages = append(g.stages, g.tasks[first:])
	}
	return byName
}

func (g *group) addClaim(t *task, member int) {
	generation := g.members[member].Generation
	switch {
	case len(t.owners) == 0 || generation > g.members[t.owners[0]].Generation:
		t.owners = append(t.owners[:0], member)
	case generation == g.members[t.owners[0]].Generation && !slices.Contains(t.owners, member):
		t.owners = append(t.owners, member)
	}
}

// copiesOf merges a member's Lag and Following, less the tasks that it claims.
func copiesOf(m Member, index int) map[Task]localCopy {
	copies := make(map[Task]localCopy, len(m.Lag))
	for t, lag := range m.Lag {
		if lag < 0 {
			lag = unknownLag
		}
		copies[t] = localCopy{member: index, lag: lag}
	}
	for _, t := range m.Following {
		c, ok := copies[t]
		if !ok {
			c = localCopy{member: index, lag: unknownLag}
		}
		c.following = true
		copies[t] = c
	}
	for _, t := range m.Owned {
		delete(copies, t)
	}
	return copies
}
