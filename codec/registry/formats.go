package registry

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/millrace/millrace/codec"
)

// AvroCodec is what avro.New returns.
type AvroCodec[T any] interface {
	codec.Codec[T]
	// Schema returns the schema that Append writes.
	Schema() string
	// Resolve returns a decoder for data written with another schema.
	Resolve(writer string, references ...string) (func(data []byte) (T, error), error)
}

// Avro frames c's values. Each record is read with the schema that wrote it,
// resolved against c's, so producers may evolve theirs.
func Avro[T any](cfg Config, c AvroCodec[T]) codec.Codec[T] {
	f := format[T]{payload: c, own: sr.Schema{Type: sr.TypeAvro}}
	if c != nil {
		f.own.Schema = c.Schema()
	}
	f.decoderFor = func(ctx context.Context, writer sr.Schema) (decoder[T], error) {
		references, err := fetchReferences(ctx, cfg.Client, writer)
		if err != nil {
			return nil, err
		}
		return c.Resolve(writer.Schema, references...)
	}
	framed := newFramed(cfg, f)
	if cfg.Schema != "" || len(cfg.References) > 0 {
		framed.refuse(errors.New("an Avro codec has its own schema: leave Config.Schema and Config.References empty"))
	}
	return framed
}

// ProtobufCodec is what protobuf.New returns.
type ProtobufCodec[T any] interface {
	codec.Codec[T]
	// MessageName returns the message's name within its package.
	MessageName() string
}

// Protobuf frames c's messages. A record that holds a message of another name
// is an error; Protobuf alone would decode it into nonsense.
func Protobuf[T any](cfg Config, c ProtobufCodec[T]) codec.Codec[T] {
	index := func(s sr.Schema) ([]int, error) { return messageIndex(s.Schema, c.MessageName()) }
	return newFramed(cfg, format[T]{
		payload: c,
		own:     sr.Schema{Type: sr.TypeProtobuf, Schema: cfg.Schema},
		index:   index,
		decoderFor: func(_ context.Context, writer sr.Schema) (decoder[T], error) {
			want, err := index(writer)
			return func(data []byte) (zero T, _ error) {
				got, rest, err := new(sr.ConfluentHeader).DecodeIndex(data, maxMessageNesting)
				if err != nil {
					return zero, fmt.Errorf("the Protobuf message index after the schema id is corrupt: %w", err)
				}
				if !slices.Equal(got, want) {
					return zero, fmt.Errorf("the record holds message %v of its schema, but %s is %v: use that message's type", got, c.MessageName(), want)
				}
				return c.Decode(rest)
			}, err
		},
	})
}

// JSON frames the values of c, which is usually [codec.JSON]. Values are not
// validated against the JSON Schema, so reading never contacts the registry.
func JSON[T any](cfg Config, c codec.Codec[T]) codec.Codec[T] {
	return newFramed(cfg, format[T]{payload: c, own: sr.Schema{Type: sr.TypeJSON, Schema: cfg.Schema}})
}
