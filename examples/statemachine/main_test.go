package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/streamtest"
)

func TestSample(t *testing.T) {
	const want = `{"order":"o-2","status":"placed","event":"ship"}
{"order":"o-1","status":"shipped","event":"cancel"}
`
	var out strings.Builder
	if exit := example.Run(t.Context(), nil, &out, t.Output()); exit != 0 || out.String() != want {
		t.Errorf("exit status %d, output:\n%s", exit, &out)
	}
}

func TestAnOrdersLife(t *testing.T) {
	d := streamtest.New(t, newJob("in", "out"))
	in, out := streamtest.Input(d, "in", codec.JSON[Event]()), streamtest.Output(d, "out", codec.JSON[Alert]())

	in.Pipe(Event{"a", "place"}, Event{"a", "pay"}, Event{"a", "pay"}, Event{"b", "ship"})
	if got := streamtest.State(d, "advance", "a", status.Get); got != paid {
		t.Errorf("after an invalid event the order is %q, want it still paid", got)
	}
	d.Crash()
	d.Restore()
	in.Pipe(Event{"a", "ship"}, Event{"a", "deliver"})

	if got, want := out.Values(), []Alert{{"a", paid, "pay"}, {"b", initial, "ship"}}; !slices.Equal(got, want) {
		t.Errorf("alerts %v, want %v", got, want)
	}
	if n := d.Stored(); n != 0 {
		t.Errorf("%d entries of state are left, want none", n)
	}
	if err := d.Try(func() { in.Pipe(Event{Event: "place"}) }); err == nil {
		t.Error("an event with no order was accepted")
	}
}
