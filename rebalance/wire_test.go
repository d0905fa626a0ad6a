package rebalance

import (
	"encoding/binary"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// These bytes are what running replicas send. A change breaks rolling upgrades.
const (
	memberV1     = "\x02\x0e\x02\x02x" + "\x04\x02a\x04\x00\x04\x02b\x02\x02" + "\x02\x02a\x02\x02" + "\x02\x02a\x04\x02\x04" + "\x00\xd8\x04"
	assignmentV1 = "\x02" + "\x02\x02a\x04\x00\x04" + "\x00" + "\x02\x02b\x02\x02"
)

var (
	sampleMember = Member{
		Rack: "x", Generation: 7, Leaving: true,
		Owned: tasks("a0 a2 b1"), Following: tasks("a1"), Lag: map[Task]int64{{"a", 1}: 0, {"a", 3}: 300},
	}
	sampleAssignment = Assignment{Active: tasks("a0 a2"), Warming: tasks("b1")}
)

func TestWireFormIsStable(t *testing.T) {
	shuffled := sampleMember
	shuffled.ID, shuffled.Owned = "left out", tasks("b1 a2 a0")
	if got := string(shuffled.AppendTo([]byte("prefix"))); got != "prefix"+memberV1 {
		t.Errorf("member = %q", got)
	}
	if !slices.Equal(shuffled.Owned, tasks("b1 a2 a0")) {
		t.Error("AppendTo sorted the caller's list")
	}
	if got := string(sampleAssignment.AppendTo([]byte("prefix"))); got != "prefix"+assignmentV1 {
		t.Errorf("assignment = %q", got)
	}
	for _, added := range []string{"", "a later version's fields"} {
		if got, err := ParseMember([]byte(memberV1 + added)); err != nil || !reflect.DeepEqual(got, sampleMember) {
			t.Errorf("with %q added: member = %+v, %v", added, got, err)
		}
		if got, err := ParseAssignment([]byte(assignmentV1 + added)); err != nil || !reflect.DeepEqual(got, sampleAssignment) {
			t.Errorf("with %q added: assignment = %+v, %v", added, got, err)
		}
	}
}

func TestExtremeValuesRoundTrip(t *testing.T) {
	for _, want := range []Member{{}, {
		Generation: math.MinInt32,
		Rack:       strings.Repeat("é", maxNameBytes/2),
		Owned:      []Task{{"", math.MinInt32}, {"", math.MaxInt32}},
		Lag:        map[Task]int64{{"\xff", 0}: math.MaxInt64, {"日本", 0}: -1},
	}} {
		if got, err := ParseMember(want.AppendTo(nil)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
}

// A lost claim would give a task two owners, so no prefix may pass for a message.
func TestTruncatedMessagesAreRefused(t *testing.T) {
	for n := range len(memberV1) {
		if m, err := ParseMember([]byte(memberV1[:n])); err == nil {
			t.Errorf("%d bytes parse as %+v", n, m)
		}
	}
	for n := range len(assignmentV1) {
		if a, err := ParseAssignment([]byte(assignmentV1[:n])); (err == nil) != (n == 0) {
			t.Errorf("%d bytes parse as %+v, %v", n, a, err)
		}
	}
}

func TestBadMessagesSayWhy(t *testing.T) {
	numbers := func(values ...int64) (data []byte) {
		for _, v := range values {
			data = binary.AppendVarint(data, v)
		}
		return data
	}
	for cause, data := range map[string][]byte{
		"format version 2":          numbers(2, 0, 0, 0),
		"over the limit of 1048576": append(numbers(1), make([]byte, maxMessageBytes)...),
		"stage count -1":            numbers(1, -1),
		"cut short":                 numbers(1, 1, 0, 1_000_000),
		"stage name length 1025":    Assignment{Active: []Task{{strings.Repeat("n", 1025), 0}}}.AppendTo(nil),
		"partition 1 is outside":    numbers(1, 1, 0, 2, math.MaxInt32, 1, 0, 0),
		"a replica of this job":     []byte("another program's metadata"),
	} {
		if _, err := ParseAssignment(data); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("error = %v, want one with %q", err, cause)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(memberV1))
	f.Add([]byte(assignmentV1))
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, err := ParseMember(data); err == nil {
			slices.SortFunc(m.Owned, compareTasks)
			slices.SortFunc(m.Following, compareTasks)
			if again, err := ParseMember(m.AppendTo(nil)); err != nil || !reflect.DeepEqual(again, m) {
				t.Errorf("%+v comes back as %+v, %v", m, again, err)
			}
			Plan([]Stage{{"a", 4, true}, {"b", 2, false}}, []Member{m, {ID: "other"}}, Options{Standbys: 1})
		}
		if a, err := ParseAssignment(data); err == nil {
			for _, list := range [][]Task{a.Active, a.Standby, a.Warming} {
				slices.SortFunc(list, compareTasks)
			}
			if again, err := ParseAssignment(a.AppendTo(nil)); err != nil || !reflect.DeepEqual(again, a) {
				t.Errorf("%+v comes back as %+v, %v", a, again, err)
			}
		}
	})
}
