package task

import (
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/millrace/millrace/internal/scope"
	"github.com/millrace/millrace/internal/shuffle"
	"github.com/millrace/millrace/internal/store"
)

// prefetchLen is how many keys are looked ahead at, at most.
const prefetchLen = 2048

// prefetcher loads the state of coming records in key order, with one
// iterator, instead of one random read for each.
type prefetcher struct {
	scopes []*scope.Scope
	// The records of split below offset have been looked at.
	split  int
	offset int64
	keys   store.Changes
	pack   shuffle.Reader
}

func (t *Task) fetchAhead(split int, records []*kgo.Record) error {
	p := &t.prefetch
	if len(p.scopes) == 0 || t.Env.Cache.Complete() || p.split == split && records[0].Offset < p.offset {
		return nil
	}
	p.keys.Reset()
	seen := 0
	add := func(key []byte) {
		seen++
		for _, s := range p.scopes {
			s.AddPrefetchKeys(&p.keys, key)
		}
	}
	for _, r := range records {
		p.split, p.offset = split, r.Offset+1
		switch {
		case r.Attrs.IsControl():
		case t.Stage.Source != nil:
			add(r.Key)
		default:
			for p.pack.Reset(r.Value); p.pack.Next(); {
				add(p.pack.Element.Key)
			}
		}
		if seen >= prefetchLen {
			break
		}
	}
	if p.keys.Len() == 0 {
		return nil
	}
	return t.Env.Cache.Prefetch(&p.keys)
}
