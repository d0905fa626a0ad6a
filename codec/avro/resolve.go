package avro

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	hamba "github.com/hamba/avro/v2"
)

// conversion reads one value in the writer's schema, and appends it in the
// reader's. The library's own resolution is not used, because it overflows the
// stack on a recursive schema and cannot read a field that became optional.
type conversion func(dst []byte, in *input) []byte

// resolve applies the specification's rules of schema resolution. If strict,
// every value of the writer's must fit; else one that does not fails when read.
func resolve(writer, reader hamba.Schema, strict bool) (conversion, error) {
	r := resolver{strict: strict, records: map[[2]*hamba.RecordSchema]*recordConversion{}}
	return r.resolve(writer, reader)
}

type resolver struct {
	strict  bool
	records map[[2]*hamba.RecordSchema]*recordConversion
}

func (r *resolver) resolve(writer, reader hamba.Schema) (conversion, error) {
	writer, reader = actual(writer), actual(reader)
	if w, ok := writer.(*hamba.UnionSchema); ok {
		return r.fromUnion(w, reader)
	}
	if u, ok := reader.(*hamba.UnionSchema); ok {
		return r.intoUnion(writer, u)
	}
	if !matches(writer, reader) && !promotes(writer, reader) {
		return nil, fmt.Errorf("%s cannot be read as %s", label(writer), label(reader))
	}
	if w, rd, ok := both[*hamba.RecordSchema](writer, reader); ok {
		return r.record(w, rd)
	}
	if w, rd, ok := both[*hamba.EnumSchema](writer, reader); ok {
		return r.enum(w, rd)
	}
	if w, rd, ok := both[*hamba.ArraySchema](writer, reader); ok {
		item, err := r.resolve(w.Items(), rd.Items())
		return convertBlocks(item), err
	}
	if w, rd, ok := both[*hamba.MapSchema](writer, reader); ok {
		key := copyValue(hamba.NewPrimitiveSchema(hamba.String, nil))
		value, err := r.resolve(w.Values(), rd.Values())
		return convertBlocks(func(dst []byte, in *input) []byte { return value(key(dst, in), in) }), err
	}
	if writer.Type() != reader.Type() && (reader.Type() == hamba.Float || reader.Type() == hamba.Double) {
		return convertToFloat(writer.Type(), reader.Type()), nil
	}
	return copyValue(writer), nil // the other promotions keep their bytes
}

func (r *resolver) fromUnion(writer *hamba.UnionSchema, reader hamba.Schema) (conversion, error) {
	branches := make([]conversion, len(writer.Types()))
	for i, branch := range writer.Types() {
		convert, err := r.resolve(branch, reader)
		if err != nil && r.strict {
			return nil, err
		}
		if branches[i] = convert; err != nil {
			branches[i] = failWith(err)
		}
	}
	return convertChoice(branches), nil
}

func (r *resolver) intoUnion(writer hamba.Schema, reader *hamba.UnionSchema) (conversion, error) {
	i := slices.IndexFunc(reader.Types(), func(s hamba.Schema) bool { return matches(writer, actual(s)) })
	if i < 0 {
		i = slices.IndexFunc(reader.Types(), func(s hamba.Schema) bool { return promotes(writer, actual(s)) })
	}
	if i < 0 {
		return nil, fmt.Errorf("%s fits no branch of the union", label(writer))
	}
	convert, err := r.resolve(writer, reader.Types()[i])
	return func(dst []byte, in *input) []byte { return convert(binary.AppendVarint(dst, int64(i)), in) }, err
}

func (r *resolver) enum(writer, reader *hamba.EnumSchema) (conversion, error) {
	symbols := make([]conversion, len(writer.Symbols()))
	for i, symbol := range writer.Symbols() {
		to := slices.Index(reader.Symbols(), symbol)
		if to < 0 && reader.HasDefault() {
			to = slices.Index(reader.Symbols(), reader.Default())
		}
		symbols[i] = func(dst []byte, _ *input) []byte { return binary.AppendVarint(dst, int64(to)) }
		if to < 0 {
			err := fmt.Errorf("enum %s lacks the symbol %s: add it, or give the enum a default", reader.Name(), symbol)
			if r.strict {
				return nil, err
			}
			symbols[i] = failWith(err)
		}
	}
	return convertChoice(symbols), nil
}

func failWith(err error) conversion {
	return func(dst []byte, in *input) []byte {
		in.fail(err)
		return dst
	}
}

func copyValue(s hamba.Schema) conversion {
	return func(dst []byte, in *input) []byte {
		before := in.data
		in.skip(s)
		if in.err != nil {
			return dst
		}
		return append(dst, before[:len(before)-len(in.data)]...)
	}
}

func convertChoice(choices []conversion) conversion {
	return func(dst []byte, in *input) []byte {
		if i, ok := in.choice(len(choices)); ok {
			return choices[i](dst, in)
		}
		return dst
	}
}

func convertBlocks(item conversion) conversion {
	return func(dst []byte, in *input) []byte {
		in.blocks(func(count int64) { dst = binary.AppendVarint(dst, count) }, func() { dst = item(dst, in) })
		return dst
	}
}

func convertToFloat(from, to hamba.Type) conversion {
	return func(dst []byte, in *input) []byte {
		if from != hamba.Float {
			return appendFloat(dst, to, float64(in.long()))
		}
		if b := in.take(4); b != nil {
			return appendFloat(dst, to, float64(math.Float32frombits(binary.LittleEndian.Uint32(b))))
		}
		return dst
	}
}

func appendFloat(dst []byte, t hamba.Type, f float64) []byte {
	if t == hamba.Float {
		return binary.LittleEndian.AppendUint32(dst, math.Float32bits(float32(f)))
	}
	return binary.LittleEndian.AppendUint64(dst, math.Float64bits(f))
}

// matches reports whether two schemas are of one type, leaving their parts aside.
func matches(writer, reader hamba.Schema) bool {
	if w, r, ok := both[*hamba.FixedSchema](writer, reader); ok && w.Size() != r.Size() {
		return false
	}
	if w, r, ok := both[hamba.NamedSchema](writer, reader); ok && w.Name() != r.Name() && !slices.Contains(r.Aliases(), w.FullName()) {
		return false
	}
	return writer.Type() == reader.Type() && sameMeaning(writer, reader)
}

var promotions = map[hamba.Type][]hamba.Type{
	hamba.Int:    {hamba.Long, hamba.Float, hamba.Double},
	hamba.Long:   {hamba.Float, hamba.Double},
	hamba.Float:  {hamba.Double},
	hamba.String: {hamba.Bytes},
	hamba.Bytes:  {hamba.String},
}

func promotes(writer, reader hamba.Schema) bool {
	return slices.Contains(promotions[writer.Type()], reader.Type()) && sameMeaning(writer, reader)
}

// sameMeaning is false for two different logical types. Reading milliseconds as
// microseconds, or a decimal at another scale, would change the value silently.
func sameMeaning(writer, reader hamba.Schema) bool {
	w, r := logical(writer), logical(reader)
	return w == "" || r == "" || w == r
}

func logical(s hamba.Schema) string {
	l, ok := s.(hamba.LogicalTypeSchema)
	if !ok || l.Logical() == nil {
		return ""
	}
	if d, ok := l.Logical().(*hamba.DecimalLogicalSchema); ok {
		return fmt.Sprintf("decimal of scale %d", d.Scale())
	}
	return string(l.Logical().Type())
}

func label(s hamba.Schema) string {
	name := string(s.Type())
	if n, ok := s.(hamba.NamedSchema); ok {
		name += " " + n.FullName()
	}
	if l := logical(s); l != "" {
		name += " (" + l + ")"
	}
	return name
}

func actual(s hamba.Schema) hamba.Schema {
	if ref, ok := s.(*hamba.RefSchema); ok {
		return ref.Schema()
	}
	return s
}

func both[S hamba.Schema](writer, reader hamba.Schema) (w, r S, ok bool) {
	w, writerOK := writer.(S)
	r, readerOK := reader.(S)
	return w, r, writerOK && readerOK
}
