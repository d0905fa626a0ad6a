package rebalance

import "math"

type (
	node  int
	arcID int // an arc's reverse is its ID with the lowest bit flipped
)

const (
	source node = iota
	sink
)

const (
	noArc       arcID = -1
	unreachable       = math.MaxInt64
)

type arc struct {
	to   node
	next arcID // out of the same node
	room int
	cost int64
}

// network solves minimum-cost maximum flow from source to sink by the
// primal-dual method. It takes one phase per distinct path cost, however much
// flows, which suits many tasks with few distinct costs.
type network struct {
	arcs        []arc
	first, last []arcID // by node

	distance []int64 // by node: cost of the cheapest path from source
	depth    []int   // by node: arcs on the shortest of those paths; 0 if none
	untried  []arcID // by node: where push resumes
}

func newNetwork() *network {
	return &network{first: []arcID{noArc, noArc}, last: []arcID{noArc, noArc}}
}

func (n *network) addNode() node {
	n.first, n.last = append(n.first, noArc), append(n.last, noArc)
	return node(len(n.first) - 1)
}

// addArc adds an arc whose cost per unit is not negative. Of equally good arcs
// the earlier is tried first. An arc with no capacity is left out.
func (n *network) addArc(from, to node, capacity int, cost int64) arcID {
	if capacity == 0 {
		return noArc
	}
	id := n.link(from, arc{to, noArc, capacity, cost})
	n.link(to, arc{from, noArc, 0, -cost})
	return id
}

func (n *network) link(from node, a arc) arcID {
	id := arcID(len(n.arcs))
	n.arcs = append(n.arcs, a)
	if n.first[from] == noArc {
		n.first[from] = id
	} else {
		n.arcs[n.last[from]].next = id
	}
	n.last[from] = id
	return id
}

// flow returns the units that solve sent along an arc.
func (n *network) flow(id arcID) int {
	if id == noArc {
		return 0
	}
	return n.arcs[id^1].room
}

func (n *network) solve() {
	n.distance = make([]int64, len(n.first))
	n.depth = make([]int, len(n.first))
	n.untried = make([]arcID, len(n.first))
	for n.measureDistances() {
		for n.measureDepths() {
			copy(n.untried, n.first)
			for pushed := true; pushed; {
				pushed = n.push(source)
			}
		}
	}
}

// measureDistances runs Bellman-Ford, and reports whether sink can be reached.
func (n *network) measureDistances() bool {
	for v := range n.distance {
		n.distance[v] = unreachable
	}
	n.distance[source] = 0
	queued := make([]bool, len(n.first))
	for queue := []node{source}; len(queue) > 0; queue = queue[1:] {
		v := queue[0]
		queued[v] = false
		for id := n.first[v]; id != noArc; id = n.arcs[id].next {
			a := &n.arcs[id]
			if d := n.distance[v] + a.cost; a.room > 0 && d < n.distance[a.to] {
				n.distance[a.to] = d
				if !queued[a.to] {
					queued[a.to] = true
					queue = append(queue, a.to)
				}
			}
		}
	}
	return n.distance[sink] != unreachable
}

// open reports whether a, out of v, has room and lies on a cheapest path.
func (n *network) open(v node, a *arc) bool {
	return a.room > 0 && n.distance[v]+a.cost == n.distance[a.to]
}

// measureDepths layers the open arcs, and reports whether they reach sink.
func (n *network) measureDepths() bool {
	clear(n.depth)
	n.depth[source] = 1
	queue := append(make([]node, 0, len(n.first)), source)
	for ; len(queue) > 0; queue = queue[1:] {
		v := queue[0]
		for id := n.first[v]; id != noArc; id = n.arcs[id].next {
			if a := &n.arcs[id]; n.open(v, a) && n.depth[a.to] == 0 {
				n.depth[a.to] = n.depth[v] + 1
				if a.to != sink {
					queue = append(queue, a.to)
				}
			}
		}
	}
	return n.depth[sink] != 0
}

// push sends one unit from v down the layers to sink, if it can. Leaving for
// sink from any layer lets one layering serve paths of every length.
func (n *network) push(v node) bool {
	if v == sink {
		return true
	}
	for ; n.untried[v] != noArc; n.untried[v] = n.arcs[n.untried[v]].next {
		id := n.untried[v]
		if a := &n.arcs[id]; n.open(v, a) && (a.to == sink || n.depth[a.to] == n.depth[v]+1) && n.push(a.to) {
			a.room--
			n.arcs[id^1].room++
			return true
		}
	}
	return false
}
