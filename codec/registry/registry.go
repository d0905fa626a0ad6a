// Package registry reads and writes the Confluent Schema Registry wire format:
// a zero byte, a schema id and the value, in Avro, Protobuf or JSON.
//
// The registry is first contacted when a record needs it. If it fails, the
// error wraps [codec.ErrUnavailable], so no good record is skipped.
//
// This package links neither Avro nor Protobuf: the caller passes the codec.
package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/internal/schema"
)

const (
	defaultTimeout   = 5 * time.Second
	defaultCacheSize = 1000
)

// Config says where the schemas are. To read, Client is enough.
type Config struct {
	// Client reaches the registry, and holds its URLs, TLS and credentials.
	Client *sr.Client
	// Subject is where the schema of written values is found, by convention
	// the topic's name and "-value".
	Subject string
	// Schema is the .proto file or JSON Schema of written values. By default
	// it is the subject's latest version at the first write. For Avro it must
	// be empty, as the codec has its own.
	Schema string
	// References are the registered schemas that Schema imports.
	References []sr.SchemaReference
	// Register adds the schema to the subject if it is not there. By default
	// it must be registered already, so that a deploy cannot change a contract.
	Register bool
	// Timeout bounds the lookup of one schema, during which the task waits.
	// The default is 5 s.
	Timeout time.Duration
	// CacheSize is how many schemas are kept for reading. One more evicts a
	// random one, to be fetched again when needed. The default is 1000.
	CacheSize int
}

func (cfg Config) validate(schemaText string) error {
	switch {
	case cfg.Client == nil:
		return errors.New("Config.Client is nil: make one with sr.NewClient")
	case cfg.Timeout < 0 || cfg.CacheSize < 0:
		return errors.New("Config.Timeout or Config.CacheSize is negative: use 0 for the default")
	case cfg.Register && (schemaText == "" || cfg.Subject == ""):
		return errors.New("Config.Register needs a schema and a subject: set Config.Schema and Config.Subject")
	}
	return nil
}

// decoder decodes what follows the schema id.
type decoder[T any] func(data []byte) (T, error)

// format is what differs between Avro, Protobuf and JSON.
type format[T any] struct {
	payload codec.Codec[T]
	own     sr.Schema // of written values; with no text, the subject's latest
	// index, if set, returns the Protobuf message index to write.
	index func(sr.Schema) ([]int, error)
	// decoderFor returns the decoder for a writer's schema. If it is nil, the
	// payload decodes without the schema.
	decoderFor func(context.Context, sr.Schema) (decoder[T], error)
}

type framed[T any] struct {
	format[T]
	cfg      Config
	err      error
	header   atomic.Pointer[[]byte]
	decoders cache[decoder[T]]
}

func newFramed[T any](cfg Config, f format[T]) *framed[T] {
	c := &framed[T]{format: f, cfg: cfg}
	c.own.References = cfg.References
	c.cfg.Timeout = cmp.Or(cfg.Timeout, defaultTimeout)
	c.decoders.limit = cmp.Or(cfg.CacheSize, defaultCacheSize)
	if err := schema.Check(f.payload); err != nil {
		c.refuse(err)
	} else if _, versioned := f.payload.(codec.Migrating[T]); versioned || schema.Of(f.payload).Nullable {
		c.refuse(errors.New("codec.Nullable and codec.Versioned have no effect inside it: put them outside"))
	} else if err := cfg.validate(f.own.Schema); err != nil {
		c.refuse(err)
	}
	return c
}

func (c *framed[T]) refuse(err error) { c.err = fmt.Errorf("registry codec: %w", err) }

func (c *framed[T]) Append(dst []byte, v T) ([]byte, error) {
	if c.err != nil {
		return dst, c.err
	}
	header := c.header.Load()
	if header == nil {
		fetched, err := c.fetchHeader()
		if err != nil {
			// Whatever the cause, it is the same for every record.
			return dst, fmt.Errorf("%w: find the schema to write in subject %q: %w", codec.ErrUnavailable, c.cfg.Subject, err)
		}
		c.header.CompareAndSwap(nil, &fetched)
		header = c.header.Load()
	}
	out, err := c.payload.Append(append(dst, *header...), v)
	if err != nil {
		return dst, err
	}
	return out, nil
}

func (c *framed[T]) Decode(data []byte) (zero T, _ error) {
	if c.err != nil {
		return zero, c.err
	}
	id, rest, err := new(sr.ConfluentHeader).DecodeID(data)
	if err != nil || id < 0 || id > math.MaxInt32 {
		return zero, errors.New("the data does not start with a zero byte and a schema id: if its producer uses no registry, use the plain codec")
	}
	if c.decoderFor == nil {
		return c.payload.Decode(rest)
	}
	decode, ok := c.decoders.get(id)
	if !ok {
		if decode, err = c.fetchDecoder(id); err != nil {
			return zero, err
		}
		c.decoders.put(id, decode)
	}
	return decode(rest)
}

func (c *framed[T]) Describe() (schema.Schema, error) {
	s := schema.Of(c.payload)
	s.Framing = "registry"
	if c.own.Type == sr.TypeAvro {
		s.Formats = nil // the registry has every schema that was written
	}
	return s, c.err
}
