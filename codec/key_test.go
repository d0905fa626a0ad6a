package codec_test

import (
	"bytes"
	"math"
	"net/netip"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/millrace/millrace/codec"
)

type compoundKey struct {
	Flag bool
	Base
	Small  int8
	Names  [2]userID
	Port   uint16
	Mid    int32
	Wide   uint64
	Hash   [3]byte
	Single float32
	Double float64
}

func TestKeyGolden(t *testing.T) {
	golden(t, codec.Key[string](), "é\xff", "c3a9ff")
	golden(t, codec.Key[userID](), "", "")
	golden(t, codec.Key[int8](), -2, "fffffffffffffffe")
	golden(t, codec.Key[int](), 258, "0000000000000102")
	golden(t, codec.Key[uint8](), 254, "00000000000000fe")
	golden(t, codec.Key[uint32](), math.MaxUint32, "00000000ffffffff")
	golden(t, codec.Key[bool](), true, "01")
	golden(t, codec.Key[float32](), 1.5, "3fc00000")
	golden(t, codec.Key[float64](), math.Copysign(0, -1), "0000000000000000")
	golden(t, codec.Key[float32](), float32(math.Copysign(0, -1)), "00000000")
	golden(t, codec.Key[[2]byte](), [2]byte{1, 2}, "0102")
	golden(t, codec.Key[struct{}](), struct{}{}, "")
	golden(t, codec.Key[[2]string](), [2]string{"ab", ""}, "02 6162 00")
	golden(t, codec.Key[[2]string](), [2]string{"a", "b"}, "01 61 01 62")
	type tagged struct {
		Tenant string `json:"-"`
		_      int
		point
	}
	golden(t, codec.Key[tagged](), tagged{Tenant: "a", point: point{1, 2}}, "0161 0000000000000001 0000000000000002")
}

// A round trip shows that unequal keys have unequal bytes.
func TestKeyRoundTripsRandomKeys(t *testing.T) {
	c := codec.Key[compoundKey]()
	keys := rapid.Make[compoundKey]()
	for seed := range 500 {
		exact(t, c, keys.Example(seed))
	}
}

func TestKeyAppendDoesNotAllocate(t *testing.T) {
	compound, text, number := codec.Key[compoundKey](), codec.Key[userID](), codec.Key[int]()
	buf := make([]byte, 0, 256)
	allocs := testing.AllocsPerRun(10, func() {
		_, _ = compound.Append(buf, compoundKey{Names: [2]userID{"a", "b"}})
		_, _ = text.Append(buf, "a")
		_, _ = number.Append(buf, 1000)
	})
	if allocs != 0 {
		t.Errorf("got %v allocations", allocs)
	}
}

func TestKeyRejectsNaN(t *testing.T) {
	for _, k := range []compoundKey{{Single: float32(math.NaN())}, {Double: math.NaN()}} {
		out, err := codec.Key[compoundKey]().Append([]byte("dst"), k)
		wantError(t, err, "NaN")
		if !bytes.Equal(out, []byte("dst")) {
			t.Errorf("a failed Append returned %q", out)
		}
	}
}

func TestKeyDecodesOnlyCanonicalBytes(t *testing.T) {
	undecodable(t, codec.Key[int8](), "0000000000000080")
	undecodable(t, codec.Key[uint32](), "0000000100000000")
	undecodable(t, codec.Key[int64](), "00000001")
	undecodable(t, codec.Key[bool](), "02")
	undecodable(t, codec.Key[bool](), "0100")
	undecodable(t, codec.Key[float64](), "8000000000000000")
	undecodable(t, codec.Key[float32](), "7fc00000")
	undecodable(t, codec.Key[[1]string](), "8100 61")
	undecodable(t, codec.Key[[1]string](), "ffffffffffffffff7f")
}

func TestKeyRefusesTypes(t *testing.T) {
	refused(t, codec.Key[*int](), "pointer")
	refused(t, codec.Key[struct{ *Base }](), "pointer")
	refused(t, codec.Key[any](), "interface")
	refused(t, codec.Key[[1]chan int](), "chan")
	refused(t, codec.Key[complex64](), "complex64")
	refused(t, codec.Key[time.Time](), "UnixMilli")
	refused(t, codec.Key[stamped](), "UnixMilli")
	refused(t, codec.Key[netip.Addr](), "unexported")
	refused(t, codec.Key[struct {
		n int `cbor:"-"`
	}](), "n is unexported")
}
