package codec

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"

	"github.com/millrace/millrace/internal/gotype"
	"github.com/millrace/millrace/internal/schema"
)

// JSON encodes with encoding/json, without escaping HTML. Unknown members are
// ignored and missing ones are zero. As JSON has no other way, NaN is an error
// and invalid UTF-8 becomes U+FFFD.
//
// A type that would lose data, such as one with an unexported or interface
// field, is refused when the job is built. Tag such a field `json:"-"` to leave
// it out, and hold free-form JSON in a json.RawMessage.
func JSON[T any]() Codec[T] {
	node, err := gotype.JSON(reflect.TypeFor[T]())
	if err != nil {
		return refuse[T](schema.JSON, err)
	}
	return &jsonCodec[T]{described{schema.ForType(schema.JSON, node)}}
}

type jsonCodec[T any] struct{ described }

func (*jsonCodec[T]) Append(dst []byte, v T) ([]byte, error) {
	buf := bytes.NewBuffer(dst)
	enc := json.NewEncoder(buf)
	enc.SetEscapeHTML(false)
	// By address, so that marshalers with pointer receivers are called.
	if err := enc.Encode(&v); err != nil {
		return dst, fmt.Errorf("encode JSON: %w", err)
	}
	return buf.Bytes()[:buf.Len()-len("\n")], nil
}

func (*jsonCodec[T]) Decode(data []byte) (zero T, _ error) {
	var v T
	if err := json.Unmarshal(data, &v); err != nil {
		return zero, fmt.Errorf("decode JSON: %w", err)
	}
	return v, nil
}
