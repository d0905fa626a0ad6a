package scope

import (
	"bytes"
	"encoding/binary"
	"math"

	"github.com/millrace/millrace/internal/fault"
	"github.com/millrace/millrace/internal/store"
	"github.com/millrace/millrace/internal/wire"
)

// Never is the due time of work that is not scheduled.
const Never = math.MaxInt64

const (
	timerHeadLen = 1 + 8 + 4
	timerPageLen = 256
)

var (
	timerValue = []byte{0}
	timersEnd  = []byte{timerSpace + 1}
)

// timers is a task's queue of processing-time timers. They are ordinary
// entries whose keys sort by time, so their number is not bound by memory.
type timers struct {
	// cursor is at or below every timer. Scans start from it, which spares
	// them the tombstones of the timers that have fired.
	cursor []byte
	// page holds timers from the cursor on, of which next is the first unfired.
	page store.Changes
	next int
}

// Timer is a timer that is due. Key is valid until the next call of DueTimer.
type Timer struct {
	At       int64
	Operator uint32
	Key      []byte
}

// ID returns the id by which timers name the scope's operator.
func (s *Scope) ID() uint32 { return s.id }

func (e *Env) timerKey(t Timer) []byte {
	key := binary.BigEndian.AppendUint64(append(e.keyBuf[:0], timerSpace), uint64(t.At)^1<<63)
	e.keyBuf = append(binary.BigEndian.AppendUint32(key, t.Operator), t.Key...)
	return e.keyBuf
}

func parseTimer(key []byte) (Timer, error) {
	if len(key) < timerHeadLen {
		return Timer{}, fault.Permanentf("a stored timer: %w", wire.ErrCorrupt)
	}
	return Timer{
		At:       int64(binary.BigEndian.Uint64(key[1:]) ^ 1<<63),
		Operator: binary.BigEndian.Uint32(key[9:]),
		Key:      key[timerHeadLen:],
	}, nil
}

// SetTimer schedules a timer for the current key.
func (s *Scope) SetTimer(at int64) {
	e, q := s.Env, &s.Env.timers
	key := e.timerKey(Timer{at, s.id, s.Key})
	if value, _ := e.Cache.Peek(key); value != nil {
		return
	}
	e.put(key, timerValue, false, "a timer")
	if bytes.Compare(key, q.cursor) < 0 {
		q.cursor = append(q.cursor[:0], key...)
	}
	if n := q.page.Len(); q.next < n {
		if last, _ := q.page.At(n - 1); bytes.Compare(key, last) < 0 {
			q.next = n // the page lacks this timer
		}
	}
}

// DeleteTimer cancels the current key's timer at that time, if there is one.
func (s *Scope) DeleteTimer(at int64) { s.Env.RemoveTimer(Timer{at, s.id, s.Key}) }

// RemoveTimer deletes a timer.
func (e *Env) RemoveTimer(t Timer) { e.put(e.timerKey(t), nil, false, "a timer") }

// NextTimer returns a time at or before that of the earliest timer, or Never.
func (e *Env) NextTimer() int64 {
	cursor := e.timers.cursor
	switch {
	case cursor[0] != timerSpace:
		return Never
	case len(cursor) < timerHeadLen:
		return math.MinInt64
	}
	t, _ := parseTimer(cursor)
	return t.At
}

// BeginTimers starts a run of DueTimer calls. No snapshot may be written
// during the run: DueTimer relies on deleted timers staying cached.
func (e *Env) BeginTimers() { e.timers.next = e.timers.page.Len() }

// DueTimer returns the earliest timer at or before now, and moves past it.
// The caller removes it.
func (e *Env) DueTimer(now int64) (t Timer, due bool) {
	q := &e.timers
	for e.NextTimer() <= now {
		if q.next == q.page.Len() {
			q.next = 0
			if _, err := e.Cache.Page(q.cursor, timersEnd, timerPageLen, &q.page); err != nil {
				e.Abort(err)
				return t, false
			}
			if q.page.Len() == 0 {
				q.cursor = append(q.cursor[:0], timersEnd...)
				return t, false
			}
		}
		key, _ := q.page.At(q.next)
		t, err := parseTimer(key)
		if err != nil {
			e.Abort(err)
			return t, false
		}
		q.cursor = append(q.cursor[:0], key...)
		if t.At > now {
			break
		}
		q.next++
		q.cursor = append(q.cursor, 0)
		if value, cached := e.Cache.Peek(key); value != nil || !cached {
			return t, true
		}
	}
	return Timer{}, false
}
