package store

// journal holds what is needed to undo the writes since the last Keep.
type journal struct {
	steps  []undoStep
	values []byte
}

type undoStep struct {
	entry                *entry
	valueLen             int
	dirtySize, sizeDelta int64
	created              bool
	dirty, unwritten     bool
}

// Put sets key's value, or deletes it if value is nil. It never reads the
// Copy. A value must not be empty. Both slices are copied.
func (c *Cache) Put(key, value []byte) { c.put(key, value, !c.complete) }

// PutNew is Put for a key that has never existed. If the key is deleted
// again within the epoch, nothing is logged.
func (c *Cache) PutNew(key, value []byte) { c.put(key, value, false) }

func (c *Cache) put(key, value []byte, mayExist bool) {
	e := c.find(key)
	created := e == nil
	switch {
	case value == nil && (created && !mayExist || !created && e.value == nil):
		return
	case created:
		e = c.insert(key, mayExist)
	}
	c.version++
	step := undoStep{entry: e, valueLen: len(e.value), dirtySize: c.dirtySize, created: created, dirty: e.dirty, unwritten: e.unwritten}
	c.journal.values = append(c.journal.values, e.value...)

	before := e.size()
	c.overwrite(e, value)
	step.sizeDelta = e.size() - before
	if e.dirty {
		c.dirtySize += step.sizeDelta
	} else {
		e.dirty, c.dirty = true, append(c.dirty, e)
		c.dirtySize += e.size()
	}
	if !e.unwritten {
		e.unwritten, c.unwritten = true, append(c.unwritten, e)
		step.sizeDelta = e.size()
	}
	c.unwrittenSize += step.sizeDelta
	c.journal.steps = append(c.journal.steps, step)
}

// overwrite copies value into e, reusing its buffer unless that wastes much.
func (c *Cache) overwrite(e *entry, value []byte) {
	switch {
	case len(value) == 0:
		c.setValue(e, nil)
	case len(value) <= cap(e.value) && cap(e.value) <= 2*len(value)+64:
		e.value = append(e.value[:0], value...)
	default:
		c.setValue(e, append([]byte(nil), value...))
	}
}

// Keep accepts the writes since the last Keep or Undo.
func (c *Cache) Keep() {
	if j := &c.journal; len(j.steps) > 0 {
		clear(j.steps)
		j.steps, j.values = j.steps[:0], j.values[:0]
		if cap(j.steps) > 4096 || cap(j.values) > 1<<20 {
			*j = journal{}
		}
	}
	c.evict()
}

// Undo reverts the writes since the last Keep or Undo.
func (c *Cache) Undo() {
	j := &c.journal
	for i := len(j.steps) - 1; i >= 0; i-- {
		step, e := j.steps[i], j.steps[i].entry
		start := len(j.values) - step.valueLen
		c.overwrite(e, j.values[start:])
		j.values = j.values[:start]
		if !step.dirty {
			e.dirty, c.dirty = false, c.dirty[:len(c.dirty)-1]
		}
		if !step.unwritten {
			e.unwritten, c.unwritten = false, c.unwritten[:len(c.unwritten)-1]
		}
		c.dirtySize = step.dirtySize
		c.unwrittenSize -= step.sizeDelta
		if step.created {
			c.remove(e) // its old value was never read
		}
	}
	c.version++
	c.Keep()
}

// UndoSize returns the memory that undoing the current writes holds.
func (c *Cache) UndoSize() int64 {
	return int64(len(c.journal.values) + 40*len(c.journal.steps))
}

// DirtySize returns the size of the open epoch's changes.
func (c *Cache) DirtySize() int64 { return c.dirtySize }

// Dirty reports whether the open epoch has changes.
func (c *Cache) Dirty() bool { return len(c.dirty) > 0 }

// Seal ends the epoch and appends its changes to out, each key once.
func (c *Cache) Seal(out *Changes) {
	for _, e := range c.dirty {
		if e.value != nil || e.logged {
			addChange(out, e.key, e.value)
		}
		e.dirty, e.logged = false, e.value != nil
	}
	clear(c.dirty)
	c.dirty, c.dirtySize = c.dirty[:0], 0
}

// Crowded reports whether unwritten entries fill enough of the budget that the
// next epoch should take a snapshot.
func (c *Cache) Crowded() bool { return c.unwrittenSize > c.budget/3 }

// Full reports whether pinned entries fill the budget. Processing must then
// wait for a snapshot to be written.
func (c *Cache) Full() bool { return c.unwrittenSize+c.writingSize > c.budget }

// Snapshot appends to out all that the Copy lacks. Call it only straight after
// Seal, and not again before Write.
func (c *Cache) Snapshot(out *Changes) {
	for _, e := range c.unwritten {
		if e.value != nil || e.stored {
			addChange(out, e.key, e.value)
			e.stored = true
		}
		e.unwritten, e.writing = false, true
	}
	c.writing, c.unwritten = c.unwritten, c.writing
	c.writingSize, c.unwrittenSize = c.unwrittenSize, 0
}

// Write puts a snapshot into the Copy and unpins its entries. Call it only
// once the epoch that the snapshot followed has committed.
func (c *Cache) Write(snapshot *Changes, mark Mark) error {
	if err := c.copy.Write(snapshot, mark); err != nil {
		return err
	}
	for _, e := range c.writing {
		e.writing = false
		switch {
		case e.unwritten:
		case e.value == nil:
			c.remove(e)
		default:
			c.enqueue(e)
		}
	}
	clear(c.writing)
	c.writing, c.writingSize = c.writing[:0], 0
	c.evict()
	return nil
}
