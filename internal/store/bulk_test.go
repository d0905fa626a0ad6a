package store

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func openForTest(t *testing.T, files vfs.FS) *DB {
	t.Helper()
	db := mustOpen(t, files)
	t.Cleanup(func() { must(t, db.Close(false)) })
	return db
}

func entriesOf(t *testing.T, c *Copy) map[string]string {
	t.Helper()
	entries := map[string]string{}
	must(t, c.Scan(nil, nil, func(key, value []byte) bool {
		entries[string(key)] = string(value)
		return true
	}))
	return entries
}

func TestStagedBatchesEndAsWrittenOnesDo(t *testing.T) {
	for _, batches := range []int{2, 5, maxRuns, maxRuns + 1, 2*maxRuns + 7} {
		random := rand.New(rand.NewPCG(1, uint64(batches)))
		files := vfs.NewMem()
		c := openForTest(t, files).Copy("task")
		want := map[string]string{}
		for batch := range batches + 1 {
			var changes Changes
			for range random.IntN(400) {
				key, value := fmt.Sprint("k", random.IntN(1000)), ""
				delete(want, key)
				if random.IntN(4) > 0 {
					value = fmt.Sprintf("%0*d", random.IntN(300), batch)
					want[key] = value
				}
				changes.Add([]byte(key), []byte(value))
			}
			write := c.Stage
			if batch == 0 || batch == batches { // staged deletes must hide what was there
				write = c.Write
			}
			must(t, write(&changes, Mark{Offset: int64(batch)}))
		}
		if got := entriesOf(t, c); !maps.Equal(got, want) || c.Mark().Offset != int64(batches) {
			t.Errorf("%d batches: %d entries at offset %d, want %d at %d, or their values differ", batches, len(got), c.Mark().Offset, len(want), batches)
		}
		if left, err := files.List("db/" + bulkDir); err != nil || len(left) > 0 {
			t.Errorf("%d batches: files left: %v, %v", batches, left, err)
		}
	}
}

func TestACrashAfterIngestingLeavesEntriesThatDropRemoves(t *testing.T) {
	files := vfs.NewCrashableMem()
	c := openForTest(t, files).Copy("task")
	var changes Changes
	changes.Add([]byte("key"), []byte("value"))
	must(t, c.Stage(&changes, Mark{Offset: 7}))
	if c.Mark().Offset != 0 {
		t.Fatal("the mark moved before the batch was settled")
	}
	must(t, c.Settle())

	db := openForTest(t, files.CrashClone(vfs.CrashCloneCfg{}))
	if other := entriesOf(t, db.Copy("other")); len(other) > 0 {
		t.Errorf("another task got the slot, with %v", other)
	}
	c = db.Copy("task")
	if len(entriesOf(t, c)) != 1 || c.Mark().Offset != 0 {
		t.Fatalf("want the entry without its mark, got %v at %d", entriesOf(t, c), c.Mark().Offset)
	}
	must(t, c.Drop())
	if got := entriesOf(t, c); len(got) > 0 {
		t.Errorf("after Drop: %v", got)
	}
}
