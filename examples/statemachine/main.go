// Statemachine follows each order through its life, and alerts on an event that
// the order's status does not allow. Such an event changes nothing. A finished
// order's state is cleared, so state holds only the orders under way.
//
//	new --place--> placed --pay--> paid --ship--> shipped --deliver--> done
//	               placed or paid --cancel--> done
//
// An input value is {"order":"o-1","event":"pay"}.
//
//	go run ./examples/statemachine
package main

import (
	"cmp"
	"errors"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/examples/internal/demo"
	"github.com/millrace/millrace/framework"
	"github.com/millrace/millrace/kafkasink"
	"github.com/millrace/millrace/kafkasource"
	"github.com/millrace/millrace/state"
)

// Status is where an order is in its life.
type Status string

const (
	initial  Status = "new" // also an order that is done and forgotten
	placed   Status = "placed"
	paid     Status = "paid"
	shipped  Status = "shipped"
	terminal Status = "done"
)

var transitions = map[Status]map[string]Status{
	initial: {"place": placed},
	placed:  {"pay": paid, "cancel": terminal},
	paid:    {"ship": shipped, "cancel": terminal},
	shipped: {"deliver": terminal},
}

// Event is something that happened to an order.
type Event struct {
	Order string `json:"order"`
	Event string `json:"event"`
}

// Alert is an event that its order's status did not allow.
type Alert struct {
	Order  string `json:"order"`
	Status Status `json:"status"`
	Event  string `json:"event"`
}

var status = state.Value[Status]("status")

func advance(ctx *framework.Context[string, Alert], e Event) error {
	if e.Order == "" || e.Event == "" {
		return errors.New(`"order" or "event" is missing; expected: {"order":"o-1","event":"pay"}`)
	}
	current := cmp.Or(status.Get(ctx), initial)
	switch next, allowed := transitions[current][e.Event]; {
	case !allowed:
		ctx.Emit(Alert{Order: e.Order, Status: current, Event: e.Event})
	case next == terminal:
		status.Clear(ctx)
	default:
		status.Set(ctx, next)
	}
	return nil
}

func newJob(in, out string) *framework.Job {
	job := framework.NewJob("statemachine")
	events := framework.From(job, "events", kafkasource.New(in, codec.JSON[Event]()))
	byOrder := framework.KeyBy(events, "by-order", func(e Event) string { return e.Order })
	framework.Process(byOrder, "advance", advance, status).To(kafkasink.New(out, codec.JSON[Alert]()))
	return job
}

const sample = `
{"order":"o-1","event":"place"}
{"order":"o-2","event":"place"}
{"order":"o-1","event":"pay"}
{"order":"o-2","event":"ship"}
{"order":"o-1","event":"ship"}
{"order":"o-1","event":"cancel"}
{"order":"o-1","event":"deliver"}
{"order":"o-2","event":"cancel"}
`

var example = demo.Example{Name: "statemachine", In: "order-events", Out: "order-alerts", Sample: sample, Job: newJob}

func main() { example.Main() }
