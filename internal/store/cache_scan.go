package store

// maxPageSize bounds a page whose values are large.
const maxPageSize = 1 << 20

// Page replaces out with the first entries of [lower, upper), uncommitted
// writes and deletes included: up to limit of them, or about a megabyte. It
// reports whether there may be more. Keys must start at FirstOrdered or above.
func (c *Cache) Page(lower, upper []byte, limit int, out *Changes) (more bool, err error) {
	out.Reset()
	full := func() bool { return out.Len() >= limit || out.Size() >= maxPageSize }

	var it iterator
	var key, value []byte
	ok := false // key and value hold the Copy's next entry
	advance := func() {
		if key, value, ok = it.next(); ok {
			key = key[slotLen:]
		}
	}
	if !c.complete {
		if it, err = c.copy.iterate(lower, upper); err != nil {
			return false, err
		}
		advance()
	}
	c.scanStart = lower
	c.index.AscendGreaterOrEqual(noRef, func(r ref) bool {
		e := &c.entries[r]
		cached := c.key(e)
		if string(cached) >= string(upper) {
			return false
		}
		for ; ok && string(key) < string(cached) && !full(); advance() {
			out.Add(key, value)
		}
		if full() {
			return false
		}
		if ok && string(key) == string(cached) {
			advance()
		}
		if e.valueLen > 0 {
			out.Add(cached, c.value(e))
		}
		return !full()
	})
	for ; ok && !full(); advance() {
		out.Add(key, value)
	}
	if it != nil {
		err = it.close()
	}
	return full(), err
}

// Successor returns the lowest key above every key that starts with prefix,
// which must hold a byte below 0xff.
func Successor(prefix []byte) []byte {
	end := len(prefix)
	for prefix[end-1] == 0xff {
		end--
	}
	next := append([]byte(nil), prefix[:end]...)
	next[end-1]++
	return next
}
