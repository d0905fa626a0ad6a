package scope

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/millrace/millrace/changelog"
	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/fault"
	"github.com/millrace/millrace/internal/store"
	"github.com/millrace/millrace/internal/wire"
)

// The first byte of a key says what it holds. 0 is the checkpoint record.
const (
	singleSpace  = 1                      // state id, key
	elementSpace = store.FirstOrdered     // state id, key, element
	timerSpace   = store.FirstOrdered + 1 // time, operator id, key
)

// Binding is one state of one operator in one task.
type Binding struct {
	scope  *Scope
	env    *Env
	spec   *Spec
	prefix [5]byte
	label  string
	// since is when the TTL was turned on. Older values count from then.
	since int64

	list *changelog.List
	// Local holds a transient state's variable.
	Local any
}

func newBinding(s *Scope, spec *Spec) *Binding {
	id := ID(s.operator, spec.Name)
	b := &Binding{scope: s, env: s.Env, spec: spec, label: fmt.Sprintf("state %q of operator %q", spec.Name, s.operator)}
	b.prefix[0] = singleSpace
	if spec.Kind.PerElement() {
		b.prefix[0] = elementSpace
	}
	binary.BigEndian.PutUint32(b.prefix[1:], id)
	if spec.TTL.Millis > 0 {
		b.since = b.env.ttlStart(id)
		b.env.sweeps = append(b.env.sweeps, &sweep{binding: b})
	}
	if spec.Kind.Redistributed() {
		mode := changelog.EvenSplit
		if spec.Kind == Union {
			mode = changelog.Union
		}
		b.list = b.env.Checkpoint.List(s.operator+"/"+spec.Name, mode)
	}
	return b
}

// Key returns the stored key of a single value, which is also the prefix of
// a collection's elements. It is valid until the next call of a Key method.
func (b *Binding) Key() []byte { return b.keyFor(b.scope.Key) }

func (b *Binding) keyFor(key []byte) []byte {
	b.env.keyBuf = wire.AppendBytes(append(b.env.keyBuf[:0], b.prefix[:]...), key)
	return b.env.keyBuf
}

// NextElementKey returns a key that sorts after every element of the list.
// Elements are numbered across the task, so appending needs no read.
func (b *Binding) NextElementKey() []byte {
	b.env.Checkpoint.Sequence++
	b.env.keyBuf = binary.BigEndian.AppendUint64(b.Key(), b.env.Checkpoint.Sequence)
	return b.env.keyBuf
}

// MapKey returns the stored key of a map entry.
func MapKey[K any](b *Binding, c codec.Codec[K], k K) []byte {
	key, err := c.Append(b.Key(), k)
	if err != nil {
		b.env.Fail(fmt.Errorf("%s: encoding a map key: %w", b.label, err))
		return b.Key()
	}
	b.env.keyBuf = key
	return key
}

// AddPrefetchKeys adds the stored keys of the scope's single values for key.
func (s *Scope) AddPrefetchKeys(keys *store.Changes, key []byte) {
	for _, b := range s.bindings {
		if b.spec.Kind.Keyed() && !b.spec.Kind.PerElement() {
			keys.Add(b.keyFor(key), nil)
		}
	}
}

// Unreadable ends the task because stored bytes cannot be decoded. Skipping
// the record instead would lose a good one.
func (b *Binding) Unreadable(err error) {
	err = fmt.Errorf("%s cannot be read: %w; use the codec that wrote it, or migrate it with codec.Versioned", b.label, err)
	if !errors.Is(err, codec.ErrUnavailable) {
		err = fault.Permanent(err)
	}
	b.env.Abort(err)
}

func (b *Binding) expiresAt(c cell) int64 { return max(c.stamp, b.since) + b.spec.TTL.Millis }

// open parses a stored value and applies the TTL to it as a read does.
func (b *Binding) open(key, stored []byte) (c cell, visible bool) {
	c, err := parseCell(stored)
	if err != nil {
		b.Unreadable(err)
		return c, false
	}
	ttl := &b.spec.TTL
	if ttl.Millis == 0 {
		return c, true
	}
	switch now := b.env.Now(); {
	case now >= b.expiresAt(c):
		b.Delete(key)
		return c, ttl.ReturnExpired
	case ttl.RefreshOnRead && c.stamp != now:
		header := appendCellHeader(b.env.valueBuf[:0], c.version, now, c.payload == nil)
		b.env.valueBuf = append(header, c.payload...)
		if c.payload != nil {
			c.payload = b.env.valueBuf[len(header):] // the put overwrites the cached bytes
		}
		b.env.put(key, b.env.valueBuf, false, b.label)
	}
	return c, true
}

func (b *Binding) read(key []byte) (c cell, visible bool) {
	if b.env.failure != nil {
		return c, false
	}
	stored, err := b.env.Cache.Get(key)
	if err != nil {
		b.env.Abort(err)
	}
	if stored == nil {
		return c, false
	}
	return b.open(key, stored)
}

func decode[T any](b *Binding, c *Codec[T], stored cell) (T, bool) {
	v, err := c.DecodeVersion(stored.version, stored.payload)
	if err != nil {
		b.Unreadable(err)
	}
	return v, err == nil
}

// Get returns the value at key.
func Get[T any](b *Binding, c *Codec[T], key []byte) (v T, ok bool) {
	if stored, visible := b.read(key); visible {
		return decode(b, c, stored)
	}
	return v, false
}

// Has reports whether key has a value.
func (b *Binding) Has(key []byte) bool {
	_, visible := b.read(key)
	return visible
}

// Set stores v at key.
func Set[T any](b *Binding, c *Codec[T], key []byte, v T) {
	var stamp int64
	if b.spec.TTL.Millis > 0 {
		stamp = b.env.Now()
	}
	if stored, ok := encode(b, c, stamp, v); ok {
		b.env.put(key, stored, b.spec.Kind == List, b.label)
	}
}

func encode[T any](b *Binding, c *Codec[T], stamp int64, v T) ([]byte, bool) {
	null := c.IsNull(v)
	stored := appendCellHeader(b.env.valueBuf[:0], c.Version, stamp, null)
	if null {
		return stored, true
	}
	stored, err := c.Append(stored, v)
	if err != nil {
		b.env.Fail(fmt.Errorf("%s: encoding a value: %w", b.label, err))
		return nil, false
	}
	b.env.valueBuf = stored
	return stored, true
}

// Delete removes the value at key.
func (b *Binding) Delete(key []byte) { b.env.put(key, nil, false, b.label) }

// Pages start small, as many scans want only the first element.
const (
	firstPageLen = 8
	maxPageLen   = 1024
)

// scan visits the current key's stored elements in order until visit returns
// false. visit may write to any state: elements that it changes or deletes
// are seen as they then are, and those that it adds may be missed.
func (b *Binding) scan(visit func(key, element, stored []byte) bool) {
	env := b.env
	lower := bytes.Clone(b.Key())
	prefixLen, upper := len(lower), store.Successor(lower)
	if b.spec.Kind == List { // a loop that appends must end
		upper = binary.BigEndian.AppendUint64(bytes.Clone(lower), env.Checkpoint.Sequence+1)
	}
	page := env.takePage()
	defer func() { env.pages = append(env.pages, page) }()
	for limit, more := firstPageLen, true; more && env.failure == nil; limit = min(4*limit, maxPageLen) {
		var err error
		if more, err = env.Cache.Page(lower, upper, limit, page); err != nil {
			env.Abort(err)
		}
		version := env.Cache.Version()
		for i := 0; i < page.Len() && env.failure == nil; i++ {
			key, stored := page.At(i)
			lower = append(append(lower[:0], key...), 0)
			if env.Cache.Version() != version {
				if current, cached := env.Cache.Peek(key); cached {
					stored = current
				}
			}
			if stored != nil && !visit(key, key[prefixLen:], stored) {
				return
			}
		}
	}
}

func (e *Env) takePage() *store.Changes {
	if n := len(e.pages); n > 0 {
		page := e.pages[n-1]
		e.pages = e.pages[:n-1]
		return page
	}
	return new(store.Changes)
}

// Elements visits the current key's list or map in order.
func Elements[T any](b *Binding, c *Codec[T], visit func(element []byte, v T) bool) {
	b.scan(func(key, element, stored []byte) bool {
		cell, visible := b.open(key, stored)
		if !visible {
			return true
		}
		v, ok := decode(b, c, cell)
		return ok && visit(element, v)
	})
}

// Empty reports whether the current key's list or map has no visible element.
// It refreshes no TTL.
func (b *Binding) Empty() bool {
	empty := true
	b.scan(func(_, _, stored []byte) bool {
		c, err := parseCell(stored)
		if err != nil {
			b.Unreadable(err)
		}
		ttl := &b.spec.TTL
		empty = ttl.Millis > 0 && !ttl.ReturnExpired && b.env.Now() >= b.expiresAt(c)
		return empty
	})
	return empty
}

// ClearElements deletes the current key's list or map.
func (b *Binding) ClearElements() {
	b.scan(func(key, _, _ []byte) bool {
		b.Delete(key)
		return true
	})
}
