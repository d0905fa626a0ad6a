package framework

import "github.com/millrace/millrace/internal/task"

// Hooks are called in each task of an operator, on the task's goroutine and
// never during a record. Any may be nil. They can use the operator's
// operator state, but have no key.
//
// An error or a panic fails the task: its uncommitted work is dropped, and
// [Config.Restart] applies.
type Hooks struct {
	// Open is called once the task's state is restored, before its first
	// record. [TaskContext.Restored] says whether there was a checkpoint.
	Open func(ctx *TaskContext) error
	// Snapshot is called before each checkpoint, which includes what it writes.
	// A task with nothing new to commit takes no checkpoint.
	Snapshot func(ctx *TaskContext) error
	// Commit is called after a checkpoint has committed, with its number in
	// this task. Later records may have been processed by then. A crash can
	// skip the call; the next checkpoint covers all before it.
	Commit func(ctx *TaskContext, checkpoint uint64) error
	// Close is called when the task stops, for any reason but a crash, if Open
	// succeeded. What it writes to state is not kept.
	Close func(ctx *TaskContext) error
}

func (h Hooks) bind(ctx *TaskContext) task.Hooks {
	bind := func(hook func(*TaskContext) error) func() error {
		if hook == nil {
			return nil
		}
		return func() error { return hook(ctx) }
	}
	bound := task.Hooks{Open: bind(h.Open), Snapshot: bind(h.Snapshot), Close: bind(h.Close)}
	if h.Commit != nil {
		bound.Commit = func(checkpoint uint64) error { return h.Commit(ctx, checkpoint) }
	}
	return bound
}
