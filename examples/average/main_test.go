package main

import (
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/millrace/millrace/framework"
	"github.com/millrace/millrace/streamtest"
)

func TestSample(t *testing.T) {
	var out strings.Builder
	if status := example.Run(t.Context(), nil, &out, t.Output()); status != 0 || out.String() != "(1,4)\n(1,5)\n" {
		t.Errorf("exit status %d, output:\n%s", status, &out)
	}
}

func TestKeysAverageApartAndSurviveACrash(t *testing.T) {
	d := streamtest.New(t, newJob("in", "out"))
	in, out := streamtest.Input(d, "in", pairCodec), streamtest.Output(d, "out", pairCodec)

	in.Pipe(Pair{1, 3}, Pair{2, math.MaxInt32})
	d.Crash()
	d.Restore()
	in.Pipe(Pair{2, math.MaxInt32}, Pair{1, -8})

	if got, want := out.Values(), []Pair{{2, math.MaxInt32}, {1, -2}}; !slices.Equal(got, want) {
		t.Errorf("averages %v, want %v", got, want)
	}
	if n := d.Stored(); n != 0 {
		t.Errorf("%d entries of state are left, want none", n)
	}
}

func TestBadPairsAreRefused(t *testing.T) {
	d := streamtest.Config{OnError: framework.Skip}.New(t, newJob("in", "out"))
	bad := []string{"", "(1)", "(1,2,3)", "(1,2.5)", "(1,2147483648)"}
	for _, value := range bad {
		streamtest.Input(d, "in", pairCodec).PipeRaw([]byte(value))
	}
	if n := d.Skipped(); n != len(bad) {
		t.Errorf("%d of %d were refused", n, len(bad))
	}
}
