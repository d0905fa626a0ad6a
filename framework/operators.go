package framework

import (
	"github.com/millrace/millrace/internal/task"
	"github.com/millrace/millrace/state"
)

// Map turns each value into one other. An error or a panic, here as in any
// function, makes the record a bad one: see [ErrorPolicy].
func Map[In, Out any](in Stream[In], f func(In) (Out, error)) Stream[Out] {
	in.self().job.needFunction("Map", f != nil)
	return chain(in.self(), nil, func(c *Collector[Out]) func(In) {
		return func(v In) {
			if out, err := f(v); err != nil {
				c.fail("Map", err)
			} else {
				c.Emit(out)
			}
		}
	})
}

// Filter keeps the values for which keep returns true.
func Filter[T any](in Stream[T], keep func(T) bool) Stream[T] {
	in.self().job.needFunction("Filter", keep != nil)
	return chain(in.self(), nil, func(c *Collector[T]) func(T) {
		return func(v T) {
			if keep(v) {
				c.Emit(v)
			}
		}
	})
}

// FlatMap turns each value into any number of others. Its function can also
// read and set the record's key, headers and timestamp.
func FlatMap[In, Out any](in Stream[In], f func(*Collector[Out], In) error) Stream[Out] {
	return flatMap(in.self(), nil, "FlatMap", f)
}

// Transform is a [FlatMap] with operator state, which belongs to the task and
// needs no key. The name is durable.
func Transform[In, Out any](in Stream[In], name string, f func(*Collector[Out], In) error, states ...state.OperatorDescriptor) Stream[Out] {
	n, op := in.self(), &task.Operator{Name: name}
	descriptors := make([]state.Descriptor, len(states))
	for i, s := range states {
		descriptors[i] = s
	}
	return flatMap(n, op, n.job.addOperator(n.stage, op, descriptors), f)
}

func flatMap[In, Out any](in *node[In], op *task.Operator, where string, f func(*Collector[Out], In) error) Stream[Out] {
	in.job.needFunction(where, f != nil)
	return chain(in, op, func(c *Collector[Out]) func(In) {
		return func(v In) {
			if err := f(c, v); err != nil {
				c.fail(where, err)
			}
		}
	})
}
