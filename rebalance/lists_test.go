package rebalance

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestTwoEntriesOnOneTaskGoToTwo(t *testing.T) {
	lists := [][]string{{"x", "y"}}
	if got, want := EvenSplit(lists, 2), [][]string{{"x"}, {"y"}}; !reflect.DeepEqual(got, want) {
		t.Errorf("EvenSplit = %v, want %v", got, want)
	}
	if got, want := Union(lists, 2), [][]string{{"x", "y"}, {"x", "y"}}; !reflect.DeepEqual(got, want) {
		t.Errorf("Union = %v, want %v", got, want)
	}
}

func TestRedistributionKeepsEveryEntry(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		lists := rapid.SliceOf(rapid.SliceOf(rapid.IntRange(1, 99))).Draw(t, "lists")
		n := rapid.IntRange(1, 12).Draw(t, "tasks")
		all := slices.Concat(lists...)

		split, union := EvenSplit(lists, n), Union(lists, n)
		if len(split) != n || len(union) != n || !slices.Equal(slices.Concat(split...), all) {
			t.Fatalf("EvenSplit = %v, Union = %v", split, union)
		}
		for i := range n {
			if size := len(split[i]); size < len(all)/n || size > (len(all)+n-1)/n {
				t.Fatalf("EvenSplit = %v is uneven", split)
			}
			if !slices.Equal(union[i], all) || slices.Contains(split[i], 0) {
				t.Fatalf("task %d has %v and %v after writes to the earlier tasks' lists", i, split[i], union[i])
			}
			clear(split[i][:cap(split[i])])
			clear(union[i][:cap(union[i])])
		}
		if !slices.Equal(slices.Concat(lists...), all) {
			t.Fatal("the results share memory with the input")
		}
	})
}

func TestRedistributionToNoTasksPanics(t *testing.T) {
	for name, deal := range map[string]func([][]int, int) [][]int{"EvenSplit": EvenSplit[int], "Union": Union[int]} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				if message, _ := recover().(string); !strings.Contains(message, "at least 1") {
					t.Errorf("panic = %q", message)
				}
			}()
			deal([][]int{{1}}, 0)
		})
	}
}
