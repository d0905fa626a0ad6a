// Dedupe passes on the first event with each id, and drops its repeats for the
// next hour (see --ttl). State with a TTL then forgets the id, so state stays
// bounded however long the job runs.
//
// An event is a JSON object with a string "id", and passes through unchanged.
//
//	go run ./examples/dedupe
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/examples/internal/demo"
	"github.com/millrace/millrace/framework"
	"github.com/millrace/millrace/kafkasink"
	"github.com/millrace/millrace/kafkasource"
	"github.com/millrace/millrace/state"
)

// Event is an input value and the id found in it.
type Event struct {
	ID   string
	JSON []byte
}

func newJob(in, out string, ttl time.Duration) *framework.Job {
	job := framework.NewJob("dedupe")
	events := framework.Map(framework.From(job, "events", kafkasource.New(in, codec.Bytes())), parseEvent)
	byID := framework.KeyBy(events, "by-id", func(e Event) string { return e.ID })

	seen := state.Value[bool]("seen").WithTTL(state.TTL{After: ttl})
	firsts := framework.Process(byID, "dedupe", func(ctx *framework.Context[string, []byte], e Event) error {
		if !seen.Get(ctx) {
			seen.Set(ctx, true)
			ctx.Emit(e.JSON)
		}
		return nil
	}, seen)

	firsts.To(kafkasink.New(out, codec.Bytes()))
	return job
}

func parseEvent(value []byte) (Event, error) {
	var fields struct {
		ID string `json:"id"`
	}
	if err := json.Unmarshal(value, &fields); err != nil {
		return Event{}, err
	}
	if fields.ID == "" {
		return Event{}, errors.New(`the event has no "id"; expected: {"id":"p-1"}`)
	}
	return Event{ID: fields.ID, JSON: value}, nil
}

const sample = `
{"id":"p-1","cents":1250}
{"id":"p-2","cents":499}
{"id":"p-1","cents":1250,"retry":1}
{"id":"p-3","cents":8000}
{"id":"p-2","cents":499,"retry":1}
`

func newExample() demo.Example {
	var ttl time.Duration
	return demo.Example{
		Name: "dedupe", In: "payments", Out: "unique-payments", Sample: sample,
		Flags: func(flags *flag.FlagSet) { flags.DurationVar(&ttl, "ttl", time.Hour, "how long an id is remembered") },
		Job:   func(in, out string) *framework.Job { return newJob(in, out, ttl) },
	}
}

func main() { newExample().Main() }
