package avro

import (
	"encoding/binary"
	"fmt"
	"reflect"
	"slices"

	hamba "github.com/hamba/avro/v2"
)

// recordConversion converts the writer's fields in the order they come, then
// puts them in the reader's order.
type recordConversion struct {
	written []conversion // one for each of the writer's fields
	read    []fieldSource
	err     error // why the records do not resolve
}

// fieldSource is where one of the reader's fields comes from.
type fieldSource struct {
	written  int    // the index of the writer's field, or -1
	fallback []byte // the encoded default, if -1
}

func (r *resolver) record(writer, reader *hamba.RecordSchema) (conversion, error) {
	key := [2]*hamba.RecordSchema{writer, reader}
	c := r.records[key]
	if c == nil {
		c = &recordConversion{}
		r.records[key] = c // first, as the fields may lead back here
		c.err = r.fields(c, writer, reader)
	}
	return c.convert, c.err
}

func (r *resolver) fields(c *recordConversion, writer, reader *hamba.RecordSchema) (err error) {
	for _, f := range writer.Fields() {
		c.written = append(c.written, func(dst []byte, in *input) []byte {
			in.skip(f.Type())
			return dst
		})
	}
	for _, f := range reader.Fields() {
		source := fieldSource{written: slices.IndexFunc(writer.Fields(), func(w *hamba.Field) bool { return w.Name() == f.Name() })}
		if source.written < 0 {
			source.written = slices.IndexFunc(writer.Fields(), func(w *hamba.Field) bool {
				return slices.Contains(f.Aliases(), w.Name()) &&
					!slices.ContainsFunc(reader.Fields(), func(other *hamba.Field) bool { return other.Name() == w.Name() })
			})
		}
		switch {
		case source.written < 0 && f.HasDefault():
			source.fallback = appendDefault(nil, f.Type(), reflect.ValueOf(f.Default()))
		case source.written < 0:
			return fmt.Errorf("field %s is new and has no default: give it one", f.Name())
		case slices.ContainsFunc(c.read, func(s fieldSource) bool { return s.written == source.written }):
			return fmt.Errorf("field %s shares an alias with another field: remove one", f.Name())
		default:
			if c.written[source.written], err = r.resolve(writer.Fields()[source.written].Type(), f.Type()); err != nil {
				return fmt.Errorf("field %s: %w", f.Name(), err)
			}
		}
		c.read = append(c.read, source)
	}
	return nil
}

func (c *recordConversion) convert(dst []byte, in *input) []byte {
	if c.err != nil {
		in.fail(c.err)
	}
	if !in.enter() {
		return dst
	}
	defer in.leave()

	bounds := append(make([]int, 0, 16), len(dst))
	for _, convert := range c.written {
		dst = convert(dst, in)
		bounds = append(bounds, len(dst))
	}
	end := len(dst)
	for _, source := range c.read {
		if source.written < 0 {
			dst = append(dst, source.fallback...)
		} else {
			dst = append(dst, dst[bounds[source.written]:bounds[source.written+1]]...)
		}
	}
	return slices.Delete(dst, bounds[0], end)
}

// appendDefault encodes a field's default, which the parser has checked against s.
func appendDefault(dst []byte, schema hamba.Schema, v reflect.Value) []byte {
	if v.Kind() == reflect.Interface {
		v = v.Elem()
	}
	switch s := actual(schema).(type) {
	case *hamba.UnionSchema:
		return appendDefault(append(dst, 0), s.Types()[0], v)
	case *hamba.RecordSchema:
		for _, f := range s.Fields() {
			dst = appendDefault(dst, f.Type(), v.MapIndex(reflect.ValueOf(f.Name())))
		}
		return dst
	case *hamba.EnumSchema:
		return binary.AppendVarint(dst, int64(slices.Index(s.Symbols(), v.String())))
	case *hamba.ArraySchema:
		for _, item := range v.Seq2() {
			dst = appendDefault(binary.AppendVarint(dst, 1), s.Items(), item)
		}
		return append(dst, 0)
	case *hamba.MapSchema:
		for key, value := range v.Seq2() {
			dst = appendDefault(appendString(binary.AppendVarint(dst, 1), key.String()), s.Values(), value)
		}
		return append(dst, 0)
	case *hamba.FixedSchema:
		for _, b := range v.Seq2() {
			dst = append(dst, byte(b.Uint()))
		}
		return dst
	}
	switch t := schema.Type(); t {
	case hamba.Boolean:
		if v.Bool() {
			return append(dst, 1)
		}
		return append(dst, 0)
	case hamba.Int, hamba.Long:
		return binary.AppendVarint(dst, v.Int())
	case hamba.Float, hamba.Double:
		return appendFloat(dst, t, v.Float())
	case hamba.String:
		return appendString(dst, v.String())
	case hamba.Bytes:
		return appendString(dst, string(v.Bytes()))
	default: // null has no bytes
		return dst
	}
}

func appendString(dst []byte, s string) []byte {
	return append(binary.AppendVarint(dst, int64(len(s))), s...)
}
