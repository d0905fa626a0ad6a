package main

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/framework"
	"github.com/millrace/millrace/streamtest"
)

func TestSample(t *testing.T) {
	const want = `{"id":"p-1","cents":1250}
{"id":"p-2","cents":499}
{"id":"p-3","cents":8000}
`
	var out strings.Builder
	if status := newExample().Run(t.Context(), nil, &out, t.Output()); status != 0 || out.String() != want {
		t.Errorf("exit status %d, output:\n%s", status, &out)
	}
}

func TestAnIDIsForgottenAfterTheTTL(t *testing.T) {
	d := streamtest.New(t, newJob("in", "out", time.Hour))
	in, out := streamtest.Input(d, "in", codec.String()), streamtest.Output(d, "out", codec.String())

	in.Pipe(`{"id":"a","n":1}`)
	d.Crash()
	d.Restore()
	d.Advance(59 * time.Minute)
	in.Pipe(`{"id":"a","n":2}`) // dropped, and does not restart the hour
	d.Advance(2 * time.Minute)
	in.Pipe(`{"id":"a","n":3}`)

	if got, want := out.Values(), []string{`{"id":"a","n":1}`, `{"id":"a","n":3}`}; !slices.Equal(got, want) {
		t.Errorf("passed %q, want %q", got, want)
	}
	d.Advance(2 * time.Hour)
	if n := d.Stored(); n != 0 {
		t.Errorf("%d entries of state are left, want none", n)
	}
}

func TestEventsWithNoIDAreNotRepeatsOfEachOther(t *testing.T) {
	d := streamtest.Config{OnError: framework.DeadLetter}.New(t, newJob("in", "out", time.Hour))
	streamtest.Input(d, "in", codec.String()).Pipe(`{}`, `{"id":7}`, `oops`)
	if letters := d.DeadLetters(); len(letters) != 3 {
		t.Errorf("dead letters %v, want all 3", letters)
	}
}
