package task

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/millrace/millrace/changelog"
	"github.com/millrace/millrace/internal/fault"
	"github.com/millrace/millrace/internal/wire"
)

// splitsList names the operator list that holds the splits' positions.
const splitsList = "/splits"

// Unbounded is the End of a split that has none.
const Unbounded = math.MaxInt64

// Split is an input partition and a position in it.
type Split struct {
	Topic     string
	TopicID   [16]byte
	Partition int32
	// Offset is the next record to process, and Index the number of its
	// elements that are done, if it is a pack.
	Offset int64
	Index  int
	End    int64
}

// Finished reports whether a bounded split has been read to its end.
func (s *Split) Finished() bool { return s.Offset >= s.End }

func (s *Split) entry() []byte {
	b := binary.AppendUvarint(slices.Clone(s.TopicID[:]), uint64(s.Partition))
	return binary.AppendUvarint(binary.AppendVarint(b, s.Offset), uint64(s.Index))
}

// claimPositions moves splits to their checkpointed positions. It returns the
// entries of splits that are not read now, which are kept so that a topic that
// is read again goes on where it was.
func claimPositions(c *changelog.Checkpoint, splits []Split) (unclaimed [][]byte, err error) {
	for _, entry := range c.List(splitsList, changelog.Pinned).Entries {
		r := wire.NewReader(entry)
		id, partition, offset, index := r.Take(16), int32(r.Uvarint()), r.Varint(), r.Uvarint()
		if r.Err() != nil || index > math.MaxInt32 {
			return nil, fault.Permanentf("a position in the checkpoint: %w", wire.ErrCorrupt)
		}
		i := slices.IndexFunc(splits, func(s Split) bool { return s.TopicID == [16]byte(id) && s.Partition == partition })
		if i < 0 {
			unclaimed = append(unclaimed, entry)
			continue
		}
		splits[i].Offset, splits[i].Index = offset, int(index)
	}
	return unclaimed, nil
}

// encodeCheckpoint returns the checkpoint record for the current positions.
func (t *Task) encodeCheckpoint() []byte {
	list := t.Env.Checkpoint.List(splitsList, changelog.Pinned)
	unclaimed := list.Entries
	for i := range t.Splits {
		list.Entries = append(list.Entries, t.Splits[i].entry())
	}
	encoded := t.Env.Checkpoint.Encode()
	list.Entries = unclaimed
	return encoded
}

// Advance moves a split to offset, over a range that holds no committed record.
func (t *Task) Advance(split int, offset int64) {
	if s := &t.Splits[split]; min(offset, s.End) > s.Offset {
		s.Offset, s.Index, t.moved = min(offset, s.End), 0, true
	}
}
