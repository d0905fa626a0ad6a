package framework

import (
	"errors"
	"time"

	"github.com/millrace/millrace/internal/schema"
	"github.com/millrace/millrace/internal/task"
	"github.com/millrace/millrace/state"
)

// Timer is a timer that has fallen due.
type Timer struct {
	// At is the time that it was set for, to the millisecond.
	At time.Time
}

// Processed is the [Stream] that [Process] returns.
type Processed[K, Out any] struct {
	*node[Out]
	where   string
	onTimer func(*Context[K, Out], Timer) error
}

// Process calls f for each value, with the given states scoped to the value's
// key. The name is durable: it identifies the operator's state and timers.
func Process[K, In, Out any](in *KeyedStream[K, In], name string, f func(*Context[K, Out], In) error, states ...state.Descriptor) *Processed[K, Out] {
	keySchema := schema.Of(in.keys)
	op := &task.Operator{Name: name, Key: &keySchema, KeyedByInput: in.byInput}
	p := &Processed[K, Out]{where: in.job.addOperator(in.stage, op, states)}
	in.job.needFunction(p.where, f != nil)
	p.node = chain(in.node, op, func(c *Collector[Out]) func(In) {
		t, s := c.task, c.scope
		ctx := &Context[K, Out]{Collector: *c, keyAccess: s.KeyAccess(), keys: in.keys, op: op}
		if p.onTimer != nil {
			t.OnTimer(s, func(at int64) {
				s.Key = t.Metadata.Key
				if err := p.onTimer(ctx, Timer{At: time.UnixMilli(at)}); err != nil {
					ctx.fail(p.where, err)
				}
			})
		}
		return func(v In) {
			s.Key = t.Metadata.Key
			if err := f(ctx, v); err != nil {
				ctx.fail(p.where, err)
			}
		}
	})
	return p
}

// OnTimer sets the function that is called when a timer from
// [Context.SetTimer] falls due, and returns the stream. It has the timer's key
// and that key's state, and never runs at the same time as a record of its task.
func (p *Processed[K, Out]) OnTimer(f func(*Context[K, Out], Timer) error) *Processed[K, Out] {
	p.job.needFunction(p.where+", OnTimer", f != nil)
	if p.onTimer != nil {
		p.job.mistake(p.where, errors.New("OnTimer is called twice: handle all its timers in one function"))
	}
	p.onTimer, p.op.Timers = f, true
	return p
}

// Reduce emits, for each value, all the values of its key so far combined by f.
// For a TTL or another codec, use [Process] with [state.Reducing].
func Reduce[K, T any](in *KeyedStream[K, T], name string, f func(sofar, next T) T) Stream[T] {
	reduced := state.Reducing("reduced", f)
	return Process(in, name, func(ctx *Context[K, T], v T) error {
		ctx.Emit(reduced.Add(ctx, v))
		return nil
	}, reduced)
}

// Aggregate emits, for each value, the result of a over its key's values so far.
// For a TTL or another codec, use [Process] with [state.Aggregating].
func Aggregate[K, In, Acc, Out any](in *KeyedStream[K, In], name string, a state.Aggregator[In, Acc, Out]) Stream[Out] {
	aggregated := state.Aggregating("aggregated", a)
	return Process(in, name, func(ctx *Context[K, Out], v In) error {
		ctx.Emit(aggregated.Add(ctx, v))
		return nil
	}, aggregated)
}
