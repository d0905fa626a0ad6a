package registry

import (
	"context"
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/millrace/millrace/codec"
)

const (
	latestVersion = -1
	// maxReferences bounds the schemas that one schema may draw on.
	maxReferences = 1000
)

// fetchHeader returns the bytes that go in front of each written value.
func (c *framed[T]) fetchHeader() ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), c.cfg.Timeout)
	defer cancel()

	var (
		found = sr.SubjectSchema{Schema: c.own}
		err   error
	)
	switch {
	case c.cfg.Subject == "":
		return nil, errors.New("writing needs a subject: set Config.Subject")
	case c.own.Schema == "":
		found, err = c.cfg.Client.SchemaByVersion(ctx, c.cfg.Subject, latestVersion)
	case c.cfg.Register:
		found.ID, err = c.cfg.Client.RegisterSchema(ctx, c.cfg.Subject, c.own, -1, -1)
	default:
		found, err = c.cfg.Client.LookupSchema(ctx, c.cfg.Subject, c.own)
	}
	switch {
	case hasCode(err, sr.ErrSubjectNotFound) || hasCode(err, sr.ErrSchemaNotFound):
		return nil, fmt.Errorf("%w: register the schema, or set Config.Register", err)
	case err != nil:
		return nil, err
	case found.ID <= 0:
		return nil, errors.New("the answer has no schema id: check that the URL is a schema registry's")
	case found.Type != c.own.Type:
		return nil, fmt.Errorf("the subject holds %s, not %s: use another subject or codec", found.Type, c.own.Type)
	}
	var index []int
	if c.index != nil {
		if index, err = c.index(found.Schema); err != nil {
			return nil, err
		}
	}
	return new(sr.ConfluentHeader).AppendEncode(nil, found.ID, index)
}

// fetchDecoder returns the decoder for a schema id. If no record with that id
// can be read, the decoder says why, so that the answer is cached too.
func (c *framed[T]) fetchDecoder(id int) (decoder[T], error) {
	ctx, cancel := context.WithTimeout(context.Background(), c.cfg.Timeout)
	defer cancel()

	writer, err := c.cfg.Client.SchemaByID(ctx, id)
	switch {
	case hasCode(err, sr.ErrSchemaNotFound):
		// Only this exact answer blames the record: a bare 404 may be a proxy's.
		// It is not cached, since the id may yet be registered.
		return nil, fmt.Errorf("the registry has no schema %d: check that the producer uses this registry", id)
	case err != nil:
		return nil, fmt.Errorf("%w: fetch schema %d: %w", codec.ErrUnavailable, id, err)
	case writer.Schema == "":
		return nil, fmt.Errorf("%w: the answer for schema %d has no schema: check that the URL is a schema registry's", codec.ErrUnavailable, id)
	case writer.Type != c.own.Type:
		return failing[T](fmt.Errorf("schema %d is %s, not %s: use the codec for that format", id, writer.Type, c.own.Type)), nil
	}
	decode, err := c.decoderFor(ctx, writer)
	switch {
	case errors.Is(err, codec.ErrUnavailable):
		return nil, err
	case err != nil:
		return failing[T](fmt.Errorf("schema %d: %w", id, err)), nil
	}
	return decode, nil
}

// fetchReferences returns the text of every schema that s draws on, each after
// those that it needs.
func fetchReferences(ctx context.Context, client *sr.Client, s sr.Schema) (texts []string, _ error) {
	seen := map[sr.SubjectVersion]bool{}
	var visit func(sr.Schema) error
	visit = func(s sr.Schema) error {
		for _, ref := range s.References {
			key := sr.SubjectVersion{Subject: ref.Subject, Version: ref.Version}
			if seen[key] {
				continue
			}
			if seen[key] = true; len(seen) > maxReferences {
				return fmt.Errorf("it refers to more than %d other schemas", maxReferences)
			}
			found, err := client.SchemaByVersion(sr.WithParams(ctx, sr.ShowDeleted), ref.Subject, ref.Version)
			if err != nil {
				return fmt.Errorf("%w: fetch version %d of subject %q: %w", codec.ErrUnavailable, ref.Version, ref.Subject, err)
			}
			if err := visit(found.Schema); err != nil {
				return err
			}
			texts = append(texts, found.Schema.Schema)
		}
		return nil
	}
	err := visit(s)
	return texts, err
}

func hasCode(err error, want *sr.Error) bool {
	response, ok := errors.AsType[*sr.ResponseError](err)
	return ok && response.ErrorCode == want.Code
}

func failing[T any](err error) decoder[T] {
	return func([]byte) (zero T, _ error) { return zero, err }
}
