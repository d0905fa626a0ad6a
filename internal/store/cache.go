package store

import (
	"bytes"

	"github.com/google/btree"
)

// FirstOrdered is the lowest first byte of the keys that Cache.Page can scan.
// Lower keys are only ever looked up, and skip the cost of an index.
const FirstOrdered = 2

// entryOverhead is an entry's struct, map slot and allocator slack.
const entryOverhead = 128

// maxPreload bounds the time that NewCache adds to a hand-over.
const maxPreload = 8 << 20

// entry is a key's latest value. While the Copy lacks that value the entry is
// pinned, so a read needs only the cache and then the Copy.
type entry struct {
	key        string
	value      []byte // nil: the key is absent
	prev, next *entry // the eviction queue; nil while not in it

	dirty     bool // changed in the open epoch
	unwritten bool // changed since the last snapshot
	writing   bool // in the snapshot that awaits its commit
	logged    bool // the changelog may hold a value, so a delete needs a tombstone
	stored    bool // likewise for the Copy
	indexed   bool
	recent    bool // used since it last came up for eviction
}

func (e *entry) pinned() bool { return e.unwritten || e.writing }
func (e *entry) size() int64  { return int64(entryOverhead + len(e.key) + cap(e.value)) }

// Cache is a running task's view of its state: the Copy, plus changes that
// are uncommitted or unwritten. When a commit fails the Cache is thrown away.
// It is used by one goroutine at a time.
type Cache struct {
	copy    *Copy
	entries map[string]*entry
	// index orders the scannable entries that have a value or hide one.
	index *btree.BTreeG[*entry]
	last  *entry
	// queue is the sentinel of a ring of eviction candidates, oldest first.
	queue entry
	// complete means the Copy holds no key that the cache lacks.
	complete bool

	budget, size int64

	dirty, unwritten, writing []*entry
	dirtySize                 int64
	unwrittenSize             int64
	writingSize               int64
	journal                   journal
	// version counts writes, so that a scan can tell that its page is stale.
	version uint64
}

// NewCache returns a cache of about budget bytes over c, which must not be
// written to except through the cache's snapshots.
func NewCache(c *Copy, budget int64) (*Cache, error) {
	cache := &Cache{
		copy:     c,
		entries:  map[string]*entry{},
		index:    btree.NewG(16, func(a, b *entry) bool { return a.key < b.key }),
		budget:   budget,
		complete: true,
	}
	cache.queue.prev, cache.queue.next = &cache.queue, &cache.queue
	err := c.Scan(nil, nil, func(key, value []byte) bool {
		cache.complete = cache.size < min(budget, maxPreload)
		if cache.complete {
			cache.admit(key, bytes.Clone(value))
		}
		return cache.complete
	})
	return cache, err
}

// SetBudget changes the size that the cache keeps to.
func (c *Cache) SetBudget(budget int64) { c.budget = budget }

// Copy returns the committed state under the cache.
func (c *Cache) Copy() *Copy { return c.copy }

// Version changes whenever a value does.
func (c *Cache) Version() uint64 { return c.version }

func (c *Cache) find(key []byte) *entry {
	if e := c.last; e != nil && e.key == string(key) {
		return e
	}
	e := c.entries[string(key)]
	if e != nil {
		c.last = e
	}
	return e
}

// Get returns key's value, or nil. The slice is valid until the next write.
func (c *Cache) Get(key []byte) ([]byte, error) {
	if e := c.find(key); e != nil {
		e.recent = true
		return e.value, nil
	}
	if c.complete {
		return nil, nil
	}
	value, err := c.copy.db.backend.get(c.copy.fullKey(key))
	if err != nil {
		return nil, err
	}
	c.admit(key, value)
	return value, nil
}

// Peek is Get without the Copy: cached is false if only the Copy can tell.
func (c *Cache) Peek(key []byte) (value []byte, cached bool) {
	if e := c.find(key); e != nil {
		return e.value, true
	}
	return nil, c.complete
}

// Prefetch loads the given keys in key order, which is much cheaper than a Get
// for each. The changes' values are ignored.
func (c *Cache) Prefetch(keys *Changes) error {
	keys.sort()
	it, err := c.copy.iterate(nil, nil)
	if err != nil {
		return err
	}
	for i := range keys.Len() {
		if key, _ := keys.At(i); c.find(key) == nil {
			c.admit(key, bytes.Clone(it.lookup(c.copy.fullKey(key))))
		}
	}
	return it.close()
}

// Complete reports whether every read is answered from memory.
func (c *Cache) Complete() bool { return c.complete }

// admit caches what the Copy holds for key.
func (c *Cache) admit(key, value []byte) {
	e := c.insert(key, value != nil)
	c.setValue(e, value)
	c.enqueue(e)
}

func (c *Cache) insert(key []byte, mayExist bool) *entry {
	e := &entry{key: string(key), logged: mayExist, stored: mayExist}
	c.entries[e.key] = e
	c.size += e.size()
	c.last = e
	return e
}

func (c *Cache) setValue(e *entry, value []byte) {
	c.size += int64(cap(value) - cap(e.value))
	e.value = value
	if e.key[0] >= FirstOrdered {
		c.setIndexed(e, value != nil || e.stored)
	}
}

func (c *Cache) setIndexed(e *entry, indexed bool) {
	switch {
	case indexed == e.indexed:
	case indexed:
		c.index.ReplaceOrInsert(e)
	default:
		c.index.Delete(e)
	}
	e.indexed = indexed
}

func (c *Cache) remove(e *entry) {
	c.dequeue(e)
	c.setIndexed(e, false)
	delete(c.entries, e.key)
	c.size -= e.size()
	if c.last == e {
		c.last = nil
	}
}

func (c *Cache) enqueue(e *entry) {
	if e.next == nil {
		e.prev, e.next = c.queue.prev, &c.queue
		e.prev.next, c.queue.prev = e, e
	}
}

func (c *Cache) dequeue(e *entry) {
	if e.next != nil {
		e.prev.next, e.next.prev = e.next, e.prev
		e.prev, e.next = nil, nil
	}
}

// evict keeps the cache within its budget, giving recently used entries a
// second chance. A pinned entry leaves the queue until it has been written.
func (c *Cache) evict() {
	for c.size > c.budget && c.queue.next != &c.queue {
		e := c.queue.next
		c.dequeue(e)
		switch {
		case e.pinned():
		case e.recent:
			e.recent = false
			c.enqueue(e)
		default:
			c.complete = c.complete && e.value == nil
			c.remove(e)
		}
	}
}
