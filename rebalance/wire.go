package rebalance

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
)

// The wire form, in which every number is a zigzag varint:
//
//	Member     = version generation flags rack owned following lag
//	Assignment = version active standby warming
//	task list  = stages { name tasks { partition } }
//	lag        = task list, then one number per task
//	string     = length bytes
//
// Task lists are sorted, and a partition is stored as its difference from the
// one before. Readers ignore unknown flags and whatever follows the last field
// they know, so add fields at the end. Raise the version only for a change that
// older readers must refuse: it rules out a rolling upgrade.
const (
	wireVersion = 1
	flagLeaving = 1 << 0

	maxMessageBytes = 1 << 20
	maxNameBytes    = 1 << 10
)

// AppendTo appends the member's join metadata to dst and returns the longer
// slice. ID is left out, since the group protocol carries it.
func (m Member) AppendTo(dst []byte) []byte {
	var flags int64
	if m.Leaving {
		flags |= flagLeaving
	}
	dst = binary.AppendVarint(dst, wireVersion)
	dst = binary.AppendVarint(dst, int64(m.Generation))
	dst = binary.AppendVarint(dst, flags)
	dst = appendName(dst, m.Rack)
	dst = appendTasks(dst, m.Owned)
	dst = appendTasks(dst, m.Following)
	copies := slices.SortedFunc(maps.Keys(m.Lag), compareTasks)
	dst = appendTasks(dst, copies)
	for _, t := range copies {
		dst = binary.AppendVarint(dst, m.Lag[t])
	}
	return dst
}

// ParseMember decodes what [Member.AppendTo] wrote, with task lists sorted and
// ID empty. It refuses data over 1 MiB, and a rack or stage name over 1,024
// bytes. The result does not refer to data.
func ParseMember(data []byte) (Member, error) {
	r := newReader(data)
	var m Member
	m.Generation = r.int32("generation", 0)
	m.Leaving = r.number("flags", math.MinInt64, math.MaxInt64)&flagLeaving != 0
	m.Rack = r.name("rack name length")
	m.Owned = r.tasks()
	m.Following = r.tasks()
	if copies := r.tasks(); len(copies) > 0 {
		m.Lag = make(map[Task]int64, len(copies))
		for _, t := range copies {
			m.Lag[t] = r.number("lag", math.MinInt64, math.MaxInt64)
		}
	}
	if r.err != nil {
		return Member{}, unreadable("join metadata", r.err)
	}
	return m, nil
}

// AppendTo appends the assignment's wire form to dst and returns the longer slice.
func (a Assignment) AppendTo(dst []byte) []byte {
	dst = binary.AppendVarint(dst, wireVersion)
	dst = appendTasks(dst, a.Active)
	dst = appendTasks(dst, a.Standby)
	return appendTasks(dst, a.Warming)
}

// ParseAssignment decodes what [Assignment.AppendTo] wrote, within the limits of
// [ParseMember]. Empty data is an empty assignment: a broker sends that to a
// member which the leader left out.
func ParseAssignment(data []byte) (Assignment, error) {
	if len(data) == 0 {
		return Assignment{}, nil
	}
	r := newReader(data)
	a := Assignment{Active: r.tasks(), Standby: r.tasks(), Warming: r.tasks()}
	if r.err != nil {
		return Assignment{}, unreadable("assignment", r.err)
	}
	return a, nil
}

func unreadable(what string, cause error) error {
	return fmt.Errorf("unreadable %s: %w; check that every member of the consumer group is a replica of this job, "+
		"built with a compatible version of Millrace", what, cause)
}

func appendName(dst []byte, name string) []byte {
	return append(binary.AppendVarint(dst, int64(len(name))), name...)
}

func appendTasks(dst []byte, tasks []Task) []byte {
	tasks = slices.SortedFunc(slices.Values(tasks), compareTasks)
	var stages [][]Task
	for start, i := 0, 1; i <= len(tasks); i++ {
		if i == len(tasks) || tasks[i].Stage != tasks[start].Stage {
			stages, start = append(stages, tasks[start:i]), i
		}
	}
	dst = binary.AppendVarint(dst, int64(len(stages)))
	for _, stage := range stages {
		dst = appendName(dst, stage[0].Stage)
		dst = binary.AppendVarint(dst, int64(len(stage)))
		var previous int64
		for _, t := range stage {
			dst = binary.AppendVarint(dst, int64(t.Partition)-previous)
			previous = int64(t.Partition)
		}
	}
	return dst
}

var errMalformed = errors.New("it is cut short or malformed")

// reader decodes a message. Its first error sticks, and later reads return zero.
type reader struct {
	rest []byte
	err  error
}

// newReader checks a message's size and version.
func newReader(data []byte) *reader {
	if len(data) > maxMessageBytes {
		return &reader{err: fmt.Errorf("its %d bytes are over the limit of %d", len(data), maxMessageBytes)}
	}
	r := &reader{rest: data}
	if v := r.number("version", math.MinInt64, math.MaxInt64); r.err == nil && v != wireVersion {
		r.err = fmt.Errorf("it has format version %d, and this build reads version %d", v, wireVersion)
	}
	return r
}

func (r *reader) number(what string, lowest, highest int64) int64 {
	if r.err != nil {
		return 0
	}
	v, n := binary.Varint(r.rest)
	switch {
	case n <= 0:
		r.err = errMalformed
	case v < lowest || v > highest:
		r.err = fmt.Errorf("%s %d is outside %d to %d", what, v, lowest, highest)
	default:
		r.rest = r.rest[n:]
		return v
	}
	return 0
}

// int32 reads a number that is stored as its difference from base.
func (r *reader) int32(what string, base int32) int32 {
	b := int64(base)
	return int32(b + r.number(what, math.MinInt32-b, math.MaxInt32-b))
}

// count reads how many things follow. Each takes at least a byte, so a false
// count cannot cost more work or memory than an honest message of this size.
func (r *reader) count(what string, limit int64) int {
	n := int(r.number(what, 0, limit))
	if n > len(r.rest) {
		r.err = errMalformed
		return 0
	}
	return n
}

func (r *reader) name(what string) string {
	n := r.count(what, maxNameBytes)
	name := string(r.rest[:n])
	r.rest = r.rest[n:]
	return name
}

func (r *reader) tasks() []Task {
	var tasks []Task
	for range r.count("stage count", maxMessageBytes) {
		t := Task{Stage: r.name("stage name length")}
		for range r.count("task count", maxMessageBytes) {
			t.Partition = r.int32("partition", t.Partition)
			tasks = append(tasks, t)
		}
	}
	if r.err != nil {
		return nil
	}
	return tasks
}
