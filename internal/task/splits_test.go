package task

import (
	"testing"

	"github.com/millrace/millrace/changelog"
	"github.com/millrace/millrace/internal/codectest"
)

// goldenPosition is in changelogs: a change needs a new format version.
const goldenPosition = "0123456789abcdef" + "\x03\xd8\x04\x07"

var goldenSplit = Split{TopicID: [16]byte([]byte("0123456789abcdef")), Partition: 3, Offset: 300, Index: 7}

// claim returns goldenSplit at the position in entry, or at zero if that is another split's.
func claim(entry []byte) (Split, error) {
	c := &changelog.Checkpoint{}
	c.List(splitsList, changelog.Pinned).Entries = [][]byte{entry}
	splits := []Split{{TopicID: goldenSplit.TopicID, Partition: goldenSplit.Partition}}
	_, err := claimPositions(c, splits)
	return splits[0], err
}

func TestGoldenPosition(t *testing.T) {
	if got := goldenSplit.entry(); string(got) != goldenPosition {
		t.Errorf("wrote %q", got)
	}
	for n := range len(goldenPosition) + 1 {
		got, err := claim([]byte(goldenPosition[:n]))
		if whole := n == len(goldenPosition); whole != (err == nil) || whole && got != goldenSplit {
			t.Errorf("%d bytes gave %+v, %v", n, got, err)
		}
	}
}

func FuzzPositions(f *testing.F) {
	f.Add([]byte(goldenPosition))
	f.Add([]byte(goldenPosition[:19] + "\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"))
	f.Fuzz(func(t *testing.T, entry []byte) {
		s, err := codectest.Decode(t, claim, entry)
		if err != nil {
			return
		}
		if again, err := claim(s.entry()); err != nil || again != s || s.Index < 0 {
			t.Errorf("%+v came back as %+v, %v", s, again, err)
		}
	})
}
