package codec

import (
	"fmt"
	"math"
	"reflect"
	"unsafe"

	"github.com/millrace/millrace/internal/cborenc"
	"github.com/millrace/millrace/internal/gotype"
)

// withFastPath returns a codec that writes the same bytes as c without
// reflection, if T is simple enough. Each decodes the usual form itself, and
// leaves the rest (a widened number, corrupt bytes) to c.
func withFastPath[T any](c *cborCodec[T]) Codec[T] {
	switch t := c.node.Type; c.node.Kind {
	case gotype.Bool:
		return fastBool[T]{c}
	case gotype.Int8:
		return fastInt[T, int8]{c}
	case gotype.Int16:
		return fastInt[T, int16]{c}
	case gotype.Int32:
		return fastInt[T, int32]{c}
	case gotype.Int64:
		if t.Kind() == reflect.Int {
			return fastInt[T, int]{c}
		}
		return fastInt[T, int64]{c}
	case gotype.Uint8:
		return fastUint[T, uint8]{c}
	case gotype.Uint16:
		return fastUint[T, uint16]{c}
	case gotype.Uint32:
		return fastUint[T, uint32]{c}
	case gotype.Uint64:
		if t.Kind() == reflect.Uint {
			return fastUint[T, uint]{c}
		}
		return fastUint[T, uint64]{c}
	case gotype.Float32:
		return fastFloat32[T]{c}
	case gotype.Float64:
		return fastFloat64[T]{c}
	case gotype.String:
		return fastString[T]{c}
	case gotype.Bytes:
		return fastBytes[T]{c}
	case gotype.ByteArray:
		return fastByteArray[T]{c}
	default:
		return c
	}
}

// as converts between two types that have the same underlying type.
func as[To, From any](v From) To { return *(*To)(unsafe.Pointer(&v)) }

// content returns what follows the head, if data is one string of that major type.
func content(data []byte, want byte) ([]byte, bool) {
	major, n, size := cborenc.ReadHead(data)
	return data[size:], size > 0 && major == want && n == uint64(len(data)-size)
}

type fastBool[T any] struct{ *cborCodec[T] }

func (fastBool[T]) Append(dst []byte, v T) ([]byte, error) {
	return cborenc.AppendBool(dst, as[bool](v)), nil
}

func (c fastBool[T]) Decode(data []byte) (T, error) {
	if len(data) == 1 && (data[0] == cborenc.True || data[0] == cborenc.False) {
		return as[T](data[0] == cborenc.True), nil
	}
	return c.cborCodec.Decode(data)
}

type fastInt[T any, U int | int8 | int16 | int32 | int64] struct{ *cborCodec[T] }

func (fastInt[T, U]) Append(dst []byte, v T) ([]byte, error) {
	return cborenc.AppendInt(dst, int64(as[U](v))), nil
}

func (c fastInt[T, U]) Decode(data []byte) (T, error) {
	major, n, size := cborenc.ReadHead(data)
	if v := U(n); size > 0 && size == len(data) && v >= 0 && uint64(v) == n {
		switch major {
		case cborenc.MajorUint:
			return as[T](v), nil
		case cborenc.MajorNegInt:
			return as[T](^v), nil
		}
	}
	return c.cborCodec.Decode(data)
}

type fastUint[T any, U uint | uint8 | uint16 | uint32 | uint64] struct{ *cborCodec[T] }

func (fastUint[T, U]) Append(dst []byte, v T) ([]byte, error) {
	return cborenc.AppendHead(dst, cborenc.MajorUint, uint64(as[U](v))), nil
}

func (c fastUint[T, U]) Decode(data []byte) (T, error) {
	if major, n, size := cborenc.ReadHead(data); size > 0 && size == len(data) && major == cborenc.MajorUint && uint64(U(n)) == n {
		return as[T](U(n)), nil
	}
	return c.cborCodec.Decode(data)
}

type fastFloat32[T any] struct{ *cborCodec[T] }

func (fastFloat32[T]) Append(dst []byte, v T) ([]byte, error) {
	return cborenc.AppendFloat32(dst, as[float32](v)), nil
}

func (c fastFloat32[T]) Decode(data []byte) (T, error) {
	if _, bits, size := cborenc.ReadHead(data); size > 0 && size == len(data) && data[0] == cborenc.Float32 {
		return as[T](math.Float32frombits(uint32(bits))), nil
	}
	return c.cborCodec.Decode(data)
}

type fastFloat64[T any] struct{ *cborCodec[T] }

func (fastFloat64[T]) Append(dst []byte, v T) ([]byte, error) {
	return cborenc.AppendFloat64(dst, as[float64](v)), nil
}

func (c fastFloat64[T]) Decode(data []byte) (T, error) {
	if _, bits, size := cborenc.ReadHead(data); size > 0 && size == len(data) && data[0] == cborenc.Float64 {
		return as[T](math.Float64frombits(bits)), nil
	}
	return c.cborCodec.Decode(data)
}

type fastString[T any] struct{ *cborCodec[T] }

func (fastString[T]) Append(dst []byte, v T) ([]byte, error) {
	return cborenc.AppendText(dst, as[string](v)), nil
}

func (c fastString[T]) Decode(data []byte) (T, error) {
	if text, ok := content(data, cborenc.MajorText); ok {
		return as[T](string(text)), nil
	}
	return c.cborCodec.Decode(data)
}

type fastBytes[T any] struct{ *cborCodec[T] }

func (fastBytes[T]) Append(dst []byte, v T) ([]byte, error) {
	b := as[[]byte](v)
	if b == nil {
		return append(dst, cborenc.Null), nil
	}
	return cborenc.AppendBytes(dst, b), nil
}

func (c fastBytes[T]) Decode(data []byte) (T, error) {
	if b, ok := content(data, cborenc.MajorBytes); ok {
		return as[T](append([]byte{}, b...)), nil
	}
	return c.cborCodec.Decode(data)
}

type fastByteArray[T any] struct{ *cborCodec[T] }

func (fastByteArray[T]) Append(dst []byte, v T) ([]byte, error) {
	return cborenc.AppendBytes(dst, unsafe.Slice((*byte)(unsafe.Pointer(&v)), unsafe.Sizeof(v))), nil
}

func (c fastByteArray[T]) Decode(data []byte) (v T, _ error) {
	// Not left to the library, which pads or cuts a string of the wrong length.
	b, ok := content(data, cborenc.MajorBytes)
	if !ok || uintptr(len(b)) != unsafe.Sizeof(v) {
		return v, fmt.Errorf("decode %s: the data is not a string of %d bytes", c.node.Type, unsafe.Sizeof(v))
	}
	copy(unsafe.Slice((*byte)(unsafe.Pointer(&v)), len(b)), b)
	return v, nil
}
