package framework

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/twmb/franz-go/pkg/kgo"
)

// Secret is a password or token. However it is printed, logged or marshalled,
// its text does not appear. The zero value is no secret.
type Secret struct {
	// A closure hides the text even from reflection, which fmt falls back on
	// for a Config in an unexported field.
	text func() string
}

// NewSecret wraps text. The empty string gives the zero Secret.
func NewSecret(text string) Secret {
	if text == "" {
		return Secret{}
	}
	return Secret{text: func() string { return text }}
}

// String returns "[redacted]", or "" for the zero Secret.
func (s Secret) String() string {
	if !s.isSet() {
		return ""
	}
	return "[redacted]"
}

// MarshalText returns what String does.
func (s Secret) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText sets the secret, so that a Config can be read from a file.
func (s *Secret) UnmarshalText(text []byte) error {
	*s = NewSecret(string(text))
	return nil
}

func (s Secret) isSet() bool { return s.text != nil }

// connectionOptions returns the options that every Kafka client starts from.
// c must be resolved.
func (c Config) connectionOptions() ([]kgo.Opt, error) {
	opts := []kgo.Opt{kgo.SeedBrokers(c.Brokers...)}
	if c.TLS.enabled() {
		config, err := c.TLS.load()
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrConfig, err)
		}
		opts = append(opts, kgo.DialTLSConfig(config))
	}
	if c.SASL.Mechanism != "" {
		mechanism, err := c.SASL.load()
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrConfig, err)
		}
		opts = append(opts, kgo.SASL(mechanism))
	}
	return append(opts, c.ClientOptions...), nil
}

const credentialFileLimit = 4 << 20

// readCredentialFile returns a file's content without a byte-order mark. Its
// errors name the setting and never the path, which may be the secret itself,
// put in the wrong variable.
func readCredentialFile(setting, path string) ([]byte, error) {
	fail := func(err error) ([]byte, error) {
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
		return nil, fmt.Errorf("%s: %w: give the path of a readable file that holds the credential", setting, err)
	}
	file, err := os.Open(path)
	if err != nil {
		return fail(err)
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, credentialFileLimit+1))
	switch {
	case err != nil:
		return fail(err)
	case len(content) > credentialFileLimit:
		return fail(errors.New("the file is over 4 MiB"))
	case bytes.IndexByte(content, 0) >= 0:
		return nil, fmt.Errorf("%s: the file is binary or UTF-16: save it as UTF-8 text (PEM for keys and certificates)", setting)
	}
	return bytes.TrimPrefix(content, []byte("\uFEFF")), nil
}
