package rebalance

import (
	"cmp"
	"slices"
)

// standbyPlacer chooses standbys for tasks whose active member is decided.
type standbyPlacer struct {
	*group
	perTask   int
	rack      []int     // by member
	rackStays []bool    // by rack: whether it has a staying member
	racks     int       // how many have
	held      [][]*task // by member: its standbys so far
}

func (g *group) placeStandbys(perTask int) {
	if perTask == 0 {
		return
	}
	p := newStandbyPlacer(g, perTask)
	var running []*task
	settled := true
	for i := range g.tasks {
		t := &g.tasks[i]
		settled = settled && t.active == t.target
		// A withheld task has none, which marks its one follower as the next owner.
		if t.stateful && t.active != nobody {
			running = append(running, t)
		}
	}
	for _, t := range running {
		p.reuseCopies(t)
	}
	for _, t := range running {
		p.addCopies(t)
	}
	// Each move leaves a copy behind that may serve as a standby, so evening
	// sooner would build copies in vain.
	if settled {
		p.even()
		return
	}
	// A member finishes its warm-ups before it builds standbys from nothing.
	// Those would slow the warm-ups down, and could overtake and void them.
	warming := make([]bool, len(g.members))
	for i := range g.tasks {
		if t := &g.tasks[i]; t.stateful && t.active != t.target {
			warming[t.target] = true
		}
	}
	for _, t := range running {
		t.standbys = slices.DeleteFunc(t.standbys, func(m int) bool { return warming[m] && t.warmthOn(m) == cold })
	}
}

func newStandbyPlacer(g *group, perTask int) *standbyPlacer {
	n := len(g.members)
	p := &standbyPlacer{
		group: g, perTask: perTask,
		rack: make([]int, n), rackStays: make([]bool, n), held: make([][]*task, n),
	}
	named := map[string]int{} // a rack is known by its first member
	for i, m := range g.members {
		rack, ok := named[m.Rack]
		if !ok || m.Rack == "" {
			rack, named[m.Rack] = i, i
		}
		p.rack[i] = rack
		if !m.Leaving && !p.rackStays[rack] {
			p.rackStays[rack] = true
			p.racks++
		}
	}
	return p
}

// wanted returns how many standbys t should have.
func (p *standbyPlacer) wanted(t *task) int {
	others := len(p.staying)
	if !p.members[t.active].Leaving {
		others--
	}
	return min(p.perTask, others)
}

// needed returns how many standbys of t are worth starting. A warm-up counts as
// one, since the owner's copy takes its place after the move.
func (p *standbyPlacer) needed(t *task) int {
	if t.warming != nobody {
		return p.wanted(t) - 1
	}
	return p.wanted(t)
}

// fits reports whether member can be a standby of t, in place of the standby
// replaced (or nobody), with t still covering as many racks as it can.
func (p *standbyPlacer) fits(t *task, member, replaced int) bool {
	if member == t.active || member == t.warming || slices.Contains(t.standbys, member) {
		return false
	}
	return p.fitsRack(t, p.rack[member], replaced)
}

func (p *standbyPlacer) fitsRack(t *task, rack, replaced int) bool {
	home := p.rack[t.active]
	repeats := func(rack int, earlier []int) bool {
		return rack == home || slices.ContainsFunc(earlier, func(m int) bool { return m != replaced && p.rack[m] == rack })
	}
	if !repeats(rack, t.standbys) {
		return true
	}
	spare := p.wanted(t) - p.racks // standbys for which there is no unused rack
	if p.rackStays[home] {
		spare++
	}
	for i, m := range t.standbys {
		if spare > 0 && m != replaced && repeats(p.rack[m], t.standbys[:i]) {
			spare--
		}
	}
	return spare > 0
}

func (p *standbyPlacer) add(t *task, member int) {
	t.standbys = append(t.standbys, member)
	p.held[member] = append(p.held[member], t)
}

// reuseCopies makes standbys of the best copies that t already has.
func (p *standbyPlacer) reuseCopies(t *task) {
	idle := func(c localCopy) int {
		if c.following {
			return 0
		}
		return 1
	}
	copies := slices.Clone(t.copies)
	slices.SortStableFunc(copies, func(a, b localCopy) int {
		return cmp.Or(
			cmp.Compare(idle(a), idle(b)),
			cmp.Compare(a.warmth(), b.warmth()),
			cmp.Compare(len(p.held[a.member]), len(p.held[b.member])),
		)
	})
	for _, c := range copies {
		limit := p.needed(t)
		if c.following {
			limit = p.wanted(t)
		}
		if len(t.standbys) < limit && p.fits(t, c.member, nobody) {
			p.add(t, c.member)
		}
	}
}

// addCopies gives the standbys that t lacks to the members that hold fewest.
func (p *standbyPlacer) addCopies(t *task) {
	for range p.needed(t) - len(t.standbys) {
		// Each task searches from a different member. That scatters an owner's
		// standbys, so that many members share its load if it fails.
		start := scatter(t.active, t.Partition) % len(p.staying)
		best := nobody
		for _, members := range [][]int{p.staying[start:], p.staying[:start]} {
			for _, m := range members {
				if (best == nobody || len(p.held[m]) < len(p.held[best])) && p.fits(t, m, nobody) {
					best = m
				}
			}
		}
		if best == nobody {
			return // the only member that fits is warming t
		}
		p.add(t, best)
	}
}

// scatter hashes its arguments to a number that is not negative.
func scatter(member int, partition int32) int {
	const multiplier = 0x2545f491
	h := (int64(member)*multiplier + int64(partition)) * multiplier
	return int(h >> 16 & (1<<31 - 1))
}

// even moves standbys until no member can pass one, even by way of others, to
// a member that holds at least two fewer.
func (p *standbyPlacer) even() {
	open := slices.Clone(p.staying)
	giver := make([]int, len(p.members))
	for len(open) > 0 {
		fullest := slices.MaxFunc(open, func(a, b int) int { return cmp.Compare(len(p.held[a]), len(p.held[b])) })
		if !p.relieve(fullest, open, giver) {
			// All that it reached are as full, and can only pass among themselves.
			open = slices.DeleteFunc(open, func(m int) bool { return giver[m] != nobody })
		}
	}
}

// relieve passes a standby from one member, along a shortest chain of open
// members, to one that holds at least two fewer. It records in giver who could
// pass to each member that it reached.
func (p *standbyPlacer) relieve(from int, open, giver []int) bool {
	for m := range giver {
		giver[m] = nobody
	}
	giver[from] = from
	barred := make([]bool, len(p.members)) // by rack: saves trying each of its members
	for queue := []int{from}; len(queue) > 0; queue = queue[1:] {
		at := queue[0]
		clear(barred)
		canTake := func(m int) bool {
			rack := p.rack[m]
			if giver[m] != nobody || barred[rack] {
				return false
			}
			barred[rack] = !slices.ContainsFunc(p.held[at], func(t *task) bool { return p.fitsRack(t, rack, at) })
			return slices.ContainsFunc(p.held[at], func(t *task) bool { return p.fits(t, m, at) })
		}
		emptiest, fewest := nobody, len(p.held[from])-1
		for _, m := range open {
			if len(p.held[m]) < fewest && canTake(m) {
				emptiest, fewest = m, len(p.held[m])
			}
		}
		if emptiest != nobody {
			giver[emptiest] = at
			p.passAlong(emptiest, giver)
			return true
		}
		for _, m := range open {
			if canTake(m) {
				giver[m] = at
				queue = append(queue, m)
			}
		}
	}
	return false
}

// passAlong moves one standby over each link of the chain that ends at a
// member. The chain is a shortest one, so its moves cannot undo each other's fit.
func (p *standbyPlacer) passAlong(end int, giver []int) {
	var moved []*task
	for to := end; giver[to] != to; to = giver[to] {
		moved = append(moved, p.cheapestToPass(giver[to], to))
	}
	to := end
	for _, t := range moved {
		from := giver[to]
		t.standbys[slices.Index(t.standbys, from)] = to
		p.held[from] = slices.DeleteFunc(p.held[from], func(held *task) bool { return held == t })
		p.held[to] = append(p.held[to], t)
		to = from
	}
}

// cheapestToPass returns the standby that loses the least warmth by moving.
func (p *standbyPlacer) cheapestToPass(from, to int) *task {
	var cheapest *task
	var least warmth
	for _, t := range p.held[from] {
		if loss := t.warmthOn(to) - t.warmthOn(from); (cheapest == nil || loss < least) && p.fits(t, to, from) {
			cheapest, least = t, loss
		}
	}
	return cheapest
}
