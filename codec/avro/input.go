package avro

import (
	"encoding/binary"
	"errors"
	"fmt"

	hamba "github.com/hamba/avro/v2"
)

const (
	// maxDepth is how deeply records may nest.
	maxDepth = 1000
	// maxEmptyItems bounds the array items, such as nulls, that take no bytes.
	maxEmptyItems = 1 << 16
)

var (
	errTruncated = errors.New("the data ends early")
	errTooDeep   = fmt.Errorf("records are cyclic, or nested more than %d deep", maxDepth)
)

// input reads untrusted Avro. The first error latches; after it, reads return zero.
type input struct {
	data  []byte
	items int64 // how many more array and map items there may be
	depth int
	err   error
}

func newInput(data []byte) *input {
	return &input{data: data, items: int64(len(data)) + maxEmptyItems}
}

func (in *input) fail(err error) {
	if in.err == nil {
		in.data, in.err = nil, err
	}
}

// finish returns the first error, or one for bytes left over.
func (in *input) finish() error {
	if len(in.data) > 0 {
		in.fail(fmt.Errorf("%d bytes are left over", len(in.data)))
	}
	if in.err != nil {
		return fmt.Errorf("decode Avro: %w; check that the producer uses this schema and format", in.err)
	}
	return nil
}

func (in *input) take(n int64) []byte {
	if n < 0 || n > int64(len(in.data)) {
		in.fail(errTruncated)
		return nil
	}
	taken := in.data[:n]
	in.data = in.data[n:]
	return taken
}

func (in *input) long() int64 {
	n, size := binary.Varint(in.data)
	if size <= 0 {
		in.fail(errTruncated)
		return 0
	}
	in.data = in.data[size:]
	return n
}

func (in *input) int() int64 {
	before := len(in.data)
	n := in.long()
	if n != int64(int32(n)) || before-len(in.data) > binary.MaxVarintLen32 {
		in.fail(errors.New("an int is wider than 32 bits"))
		return 0
	}
	return n
}

// choice reads a union branch or enum symbol, one of n.
func (in *input) choice(n int) (int, bool) {
	i := in.int()
	if i < 0 || i >= int64(n) {
		in.fail(fmt.Errorf("union branch or enum symbol %d is not one of the schema's %d", i, n))
	}
	return int(i), in.err == nil
}

// blocks reads an array or map. It calls start before each block's items, and
// with 0 at the end.
func (in *input) blocks(start func(count int64), item func()) {
	for in.err == nil {
		count, size := in.long(), int64(-1)
		if count < 0 {
			if count, size = -count, in.long(); size < 0 {
				in.fail(errors.New("a block has a negative size"))
			}
		}
		if count < 0 || count > in.items {
			in.fail(errors.New("an array or map claims more items than the data can hold"))
			return
		}
		in.items -= count
		if start(count); count == 0 {
			return
		}
		before := len(in.data)
		for ; count > 0 && in.err == nil; count-- {
			item()
		}
		if size >= 0 && size != int64(before-len(in.data)) {
			in.fail(errors.New("a block's size is not that of its items"))
		}
	}
}

// enter starts a record, and reports whether to read it. leave must follow if so.
func (in *input) enter() bool {
	if in.depth++; in.depth > maxDepth {
		in.fail(errTooDeep)
	}
	return in.err == nil
}

func (in *input) leave() { in.depth-- }

// skip checks and passes over one value.
func (in *input) skip(schema hamba.Schema) {
	switch s := schema.(type) {
	case *hamba.RefSchema:
		in.skip(s.Schema())
	case *hamba.RecordSchema:
		if in.enter() {
			for _, f := range s.Fields() {
				in.skip(f.Type())
			}
			in.leave()
		}
	case *hamba.UnionSchema:
		if i, ok := in.choice(len(s.Types())); ok {
			in.skip(s.Types()[i])
		}
	case *hamba.EnumSchema:
		in.choice(len(s.Symbols()))
	case *hamba.ArraySchema:
		in.blocks(func(int64) {}, func() { in.skip(s.Items()) })
	case *hamba.MapSchema:
		in.blocks(func(int64) {}, func() {
			in.take(in.long())
			in.skip(s.Values())
		})
	case *hamba.FixedSchema:
		in.take(int64(s.Size()))
	default:
		in.skipPrimitive(s.Type())
	}
}

func (in *input) skipPrimitive(t hamba.Type) {
	switch t {
	case hamba.Boolean:
		in.take(1)
	case hamba.Int:
		in.int()
	case hamba.Long:
		in.long()
	case hamba.Float:
		in.take(4)
	case hamba.Double:
		in.take(8)
	case hamba.String, hamba.Bytes:
		in.take(in.long())
	default: // null has no bytes
	}
}
