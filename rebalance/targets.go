package rebalance

import "slices"

// moveCost outweighs any sum of warmths, so fewer moves beat warmer ones.
const moveCost = 1 << 32

// chooseTargets sets each task's target to its place in the cheapest even
// placement, found as a minimum-cost flow of one unit per task:
//
//	source → task → slot (stage, member) → sink                 the stage's even share
//	          ↓     ↗    ↓
//	         anywhere   member's extras → sink                  an even share of the remainders
//	                     ↓
//	                    last extras → sink                      what is left of those, one each
//
// The arcs into the sink add up to the number of tasks, so every complete flow
// is even per stage and in total.
//
// Being exact is what keeps targets stable with no memory between rounds.
// Acting on a plan makes its own arcs cheaper, so it stays the cheapest, and a
// task cannot return to its releaser unless the move was needless to begin with.
func (g *group) chooseTargets(standbys int) {
	n := len(g.staying)
	net := newNetwork()
	extras := make([]node, len(g.members))
	remainders := 0
	for _, tasks := range g.stages {
		remainders += len(tasks) % n
	}
	lastExtras := net.addNode()
	net.addArc(lastExtras, sink, remainders%n, 0)
	for _, m := range g.staying {
		extras[m] = net.addNode()
		net.addArc(extras[m], sink, remainders/n, 0)
		net.addArc(extras[m], lastExtras, 1, 0)
	}

	routes := make([]stageRoutes, len(g.stages))
	slots := make([]node, len(g.members))
	for s, tasks := range g.stages {
		r := &routes[s]
		anywhere := net.addNode()
		for _, m := range g.staying {
			slots[m] = net.addNode()
			net.addArc(slots[m], sink, len(tasks)/n, 0)
			net.addArc(slots[m], extras[m], min(len(tasks)%n, 1), 0)
			r.openings = append(r.openings, route{member: m, arc: net.addArc(anywhere, slots[m], len(tasks), 0)})
		}
		for i := range tasks {
			t := &tasks[i]
			from := net.addNode()
			net.addArc(source, from, 1, 0)
			net.addArc(from, anywhere, 1, t.costAnywhere())
			g.eachPreference(t, standbys, func(m int, cost int64) {
				r.preferences = append(r.preferences, route{task: t, member: m, arc: net.addArc(from, slots[m], 1, cost)})
			})
		}
	}

	net.solve()
	for s, tasks := range g.stages {
		routes[s].setTargets(net, tasks)
	}
}

// costAnywhere is the cost of placing t on a member that has nothing of it.
func (t *task) costAnywhere() int64 {
	switch {
	case len(t.homes) == 0:
		return 0
	case t.stateful:
		return moveCost + int64(cold)
	default:
		return moveCost
	}
}

// eachPreference visits the members on which t costs less than anywhere.
func (g *group) eachPreference(t *task, standbys int, visit func(member int, cost int64)) {
	for _, m := range t.homes {
		if !g.members[m].Leaving {
			visit(m, 0)
		}
	}
	// Members do not say why they follow a task, but a follower too many is a
	// warm-up. It must not lose its place to a standby that is also behind.
	hasWarmUp := t.followers() > standbys
	for _, c := range t.copies {
		w := c.warmth()
		if w == followed && hasWarmUp {
			w = warmingUp
		}
		if !slices.Contains(t.homes, c.member) {
			visit(c.member, moveCost+int64(w))
		}
	}
}

// stageRoutes holds the arcs by which a stage's tasks can reach members.
type stageRoutes struct {
	preferences []route // for one task each
	openings    []route // for any task
}

type route struct {
	task   *task
	member int
	arc    arcID
}

func (r *stageRoutes) setTargets(net *network, tasks []task) {
	for _, p := range r.preferences {
		if net.flow(p.arc) > 0 {
			p.task.target = p.member
		}
	}
	// The rest are dealt in turn, so that neighbouring partitions part.
	var turns []int
	for lap := 0; len(r.openings) > 0; lap++ {
		r.openings = slices.DeleteFunc(r.openings, func(o route) bool { return net.flow(o.arc) <= lap })
		for _, o := range r.openings {
			turns = append(turns, o.member)
		}
	}
	for i := range tasks {
		if tasks[i].target == nobody {
			tasks[i].target, turns = turns[0], turns[1:]
		}
	}
}
