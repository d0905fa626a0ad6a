package avro

import (
	"encoding"
	"fmt"
	"reflect"
	"slices"
	"strings"

	hamba "github.com/hamba/avro/v2"
)

// guard rejects a value that the library would write wrongly: an int that it
// would cut to 32 bits, or a cycle that would overflow the stack.
type guard func(v reflect.Value, depth int) error

// bind checks that type t fits schema s with no loss. The guard is nil if no
// value needs one.
func bind(api hamba.API, s hamba.Schema, t reflect.Type) (guard, error) {
	b := binder{api: api, records: map[binding]*guard{}}
	return b.bind(s, t, t.String())
}

type binder struct {
	api     hamba.API
	records map[binding]*guard
}

type binding struct {
	record *hamba.RecordSchema
	t      reflect.Type
}

func (b *binder) bind(schema hamba.Schema, t reflect.Type, path string) (guard, error) {
	if t.Kind() == reflect.Interface {
		return nil, fmt.Errorf("%s is an interface, whose concrete type would be lost: use a concrete type, or a hamba/avro UnionConverter for a union", path)
	}
	schema = actual(schema)
	switch s := schema.(type) {
	case *hamba.RecordSchema:
		if t.Kind() == reflect.Pointer {
			return each(b.bind(s, t.Elem(), path))
		}
		if t.Kind() == reflect.Struct {
			return b.record(s, t, path)
		}
	case *hamba.UnionSchema:
		if t.Implements(reflect.TypeFor[hamba.UnionConverter]()) {
			return nil, nil
		}
		_, branch := s.Indices()
		if s.Nullable() && t.Kind() == reflect.Pointer {
			return each(b.bind(s.Types()[branch], t.Elem(), path))
		}
		if s.Nullable() && t.Kind() == reflect.Slice {
			return b.bind(s.Types()[branch], t, path)
		}
	case *hamba.ArraySchema:
		if t.Kind() == reflect.Slice {
			return each(b.bind(s.Items(), t.Elem(), path+"[]"))
		}
	case *hamba.MapSchema:
		if t.Kind() == reflect.Map && (t.Key().Kind() == reflect.String || isText(t.Key())) {
			return each(b.bind(s.Values(), t.Elem(), path+"[]"))
		}
	default:
		return b.leaf(s, t, path)
	}
	return nil, mismatch(schema, t, path)
}

func (b *binder) leaf(s hamba.Schema, t reflect.Type, path string) (guard, error) {
	if (s.Type() == hamba.String || s.Type() == hamba.Enum) && isText(t) {
		return nil, nil
	}
	// The library knows which leaves it supports, and zeros are a value of each.
	size := 8
	if fixed, ok := s.(*hamba.FixedSchema); ok {
		size = fixed.Size()
	}
	if b.api.Unmarshal(s, make([]byte, size), reflect.New(t).Interface()) != nil {
		return nil, mismatch(s, t, path)
	}
	switch kind := t.Kind(); {
	case kind == reflect.Int8, kind == reflect.Int16, kind == reflect.Uint8, kind == reflect.Uint16, kind == reflect.Uint32,
		kind == reflect.Int32 && s.Type() == hamba.Long:
		return nil, fmt.Errorf("%s is a %s, which cannot hold every Avro %s: use int32 for an int, and int64 for a long", path, kind, s.Type())
	case kind == reflect.Int && s.Type() == hamba.Int:
		return func(v reflect.Value, _ int) error {
			if n := v.Int(); n != int64(int32(n)) {
				return fmt.Errorf("%s is %d, which overflows an Avro int: make it a long", path, n)
			}
			return nil
		}, nil
	}
	return nil, nil
}

func (b *binder) record(s *hamba.RecordSchema, t reflect.Type, path string) (guard, error) {
	if known, ok := b.records[binding{s, t}]; ok {
		return *known, nil
	}
	var fields []boundField
	check := guard(func(v reflect.Value, depth int) error {
		if depth >= maxDepth {
			return errTooDeep
		}
		for _, f := range fields {
			// The library reports a nil embedded pointer.
			if field, nilErr := v.FieldByIndexErr(f.index); nilErr == nil {
				if err := f.guard(field, depth+1); err != nil {
					return err
				}
			}
		}
		return nil
	})
	b.records[binding{s, t}] = &check // a field that leads back here is guarded

	taken := map[string]bool{}
	fields, err := b.fields(s, t, path, nil, taken)
	if err != nil {
		return nil, err
	}
	for _, f := range s.Fields() {
		if !taken[f.Name()] && !skippable(f.Type(), nil, map[*hamba.UnionSchema]bool{}) {
			return nil, fmt.Errorf("%s lacks field %q, which is recursive or always null and so cannot be skipped: add it, or drop it from this schema and use Resolve", path, f.Name())
		}
	}
	if len(fields) == 0 {
		check = nil
	}
	return check, nil
}

// skippable reports whether the library can pass over a value. It fails on a
// null outside a union, and overflows the stack on a cycle with no union in it.
func skippable(schema hamba.Schema, enclosing []*hamba.RecordSchema, seen map[*hamba.UnionSchema]bool) bool {
	switch s := actual(schema).(type) {
	case *hamba.RecordSchema:
		return !slices.Contains(enclosing, s) &&
			!slices.ContainsFunc(s.Fields(), func(f *hamba.Field) bool { return !skippable(f.Type(), append(enclosing, s), seen) })
	case *hamba.UnionSchema:
		if seen[s] {
			return true
		}
		seen[s] = true
		return !slices.ContainsFunc(s.Types(), func(b hamba.Schema) bool { return b.Type() != hamba.Null && !skippable(b, nil, seen) })
	case *hamba.ArraySchema:
		return skippable(s.Items(), enclosing, seen)
	case *hamba.MapSchema:
		return skippable(s.Values(), enclosing, seen)
	default:
		return s.Type() != hamba.Null
	}
}

type boundField struct {
	index []int
	guard guard
}

// fields binds t's fields, and returns those that need a guard. As in the
// library, embedded structs are flattened whatever their tag.
func (b *binder) fields(s *hamba.RecordSchema, t reflect.Type, path string, index []int, taken map[string]bool) (guarded []boundField, _ error) {
	if len(index) > maxEmbedding {
		return nil, fmt.Errorf("%s embeds itself: give the field a name", t)
	}
	for f := range t.Fields() {
		fieldPath, fieldIndex := path+"."+f.Name, append(slices.Clone(index), f.Index[0])
		name := f.Name
		if tag, ok := f.Tag.Lookup("avro"); ok {
			name, _, _ = strings.Cut(tag, ",")
		}
		inner := f.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		at := slices.IndexFunc(s.Fields(), func(field *hamba.Field) bool { return field.Name() == name })
		switch {
		case name == "-", f.Name == "_", !f.IsExported() && f.Type.Size() == 0:
			continue
		case f.Anonymous && inner.Kind() == reflect.Struct:
			more, err := b.fields(s, inner, fieldPath, fieldIndex, taken)
			if err != nil {
				return nil, err
			}
			guarded = append(guarded, more...)
			continue
		case f.Anonymous || !f.IsExported():
			return nil, fmt.Errorf("%s is unexported or embedded, so it would be lost: give it an exported name, or leave it out with the tag `avro:\"-\"`", fieldPath)
		case at < 0:
			return nil, fmt.Errorf("%s would be lost, as record %s has no field %q: name one with an avro tag, or leave it out with `avro:\"-\"`", fieldPath, s.Name(), name)
		case taken[name]:
			return nil, fmt.Errorf("%s shares the name %q with another field, so one would be lost: rename one", fieldPath, name)
		}
		taken[name] = true
		g, err := b.bind(s.Fields()[at].Type(), f.Type, fieldPath)
		if err != nil {
			return nil, err
		}
		if g != nil {
			guarded = append(guarded, boundField{fieldIndex, g})
		}
	}
	return guarded, nil
}

// maxEmbedding is more levels of embedded structs than any type has without a cycle.
const maxEmbedding = 64

// each extends an element's guard to the pointer, slice or map that holds it.
func each(elem guard, err error) (guard, error) {
	if elem == nil || err != nil {
		return nil, err
	}
	return func(v reflect.Value, depth int) error {
		if v.IsNil() {
			return nil
		}
		if v.Kind() == reflect.Pointer {
			return elem(v.Elem(), depth)
		}
		for _, item := range v.Seq2() {
			if err := elem(item, depth); err != nil {
				return err
			}
		}
		return nil
	}, nil
}

func isText(t reflect.Type) bool {
	if t.Kind() != reflect.Pointer {
		t = reflect.PointerTo(t)
	}
	return t.Implements(reflect.TypeFor[encoding.TextMarshaler]()) && t.Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}

func mismatch(s hamba.Schema, t reflect.Type, path string) error {
	return fmt.Errorf("%s is a %s, which does not fit an Avro %s: change the type or the schema", path, t, label(s))
}
