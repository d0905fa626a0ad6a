package framework

import (
	"errors"
	"fmt"
	"log/slog"
	"math/big"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// typedFlag is a flag.Value whose errors give the remedy, where the flag
// package's own say "parse error".
type typedFlag[T any] struct {
	target *T
	parse  func(string) (T, error)
	format func(T) string // returns "" for a value that help should not show
}

func (f typedFlag[T]) String() string {
	if f.target == nil {
		return ""
	}
	return f.format(*f.target)
}

func (f typedFlag[T]) Set(text string) error {
	value, err := f.parse(strings.TrimSpace(text))
	if err == nil {
		*f.target = value
	}
	return err
}

// zeroMeansNone is for a field in which zero selects a default and a negative
// value selects none: someone who types 0 wants none.
func zeroMeansNone[T ~int | ~int64](f typedFlag[T]) typedFlag[T] {
	parse, format := f.parse, f.format
	f.parse = func(text string) (T, error) {
		value, err := parse(text)
		if value == 0 {
			value = -1
		}
		return value, err
	}
	f.format = func(value T) string {
		if value < 0 {
			return "0"
		}
		return format(value)
	}
	return f
}

func formatNonZero[T comparable](value T) string {
	var zero T
	if value == zero {
		return ""
	}
	return fmt.Sprint(value)
}

func numberFlag(target *int) typedFlag[int] {
	return typedFlag[int]{target, func(text string) (int, error) {
		n, err := strconv.Atoi(text)
		if err != nil {
			return 0, errors.New("write a whole number")
		}
		return n, nil
	}, formatNonZero[int]}
}

func durationFlag(target *time.Duration) typedFlag[time.Duration] {
	return typedFlag[time.Duration]{target, func(text string) (time.Duration, error) {
		d, err := time.ParseDuration(text)
		if err != nil {
			return 0, errors.New("write a duration with its unit, such as 500ms, 10s or 5m")
		}
		return d, nil
	}, formatNonZero[time.Duration]}
}

func choiceFlag(target *string, choices ...string) typedFlag[string] {
	return typedFlag[string]{target, func(text string) (string, error) {
		text = strings.ToLower(text)
		if !slices.Contains(choices, text) {
			return "", errors.New("use one of " + strings.Join(choices, ", "))
		}
		return text, nil
	}, formatNonZero[string]}
}

// listFlag replaces the preset list at its first use, and adds to it after.
func listFlag(target *[]string) typedFlag[[]string] {
	var items []string
	return typedFlag[[]string]{target, func(text string) ([]string, error) {
		items = append(items, strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })...)
		return items, nil
	}, func(items []string) string { return strings.Join(items, ",") }}
}

func sizeFlag(target *int64) typedFlag[int64] {
	return typedFlag[int64]{target, parseByteSize, formatByteSize}
}

var byteSizePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?(?:([KMGT])(I|IB|B)|B)?$`)

// parseByteSize reads 4096, 256MiB, 256Mi or 1.5GB. It refuses 256M, which is
// binary to Java and decimal to Kubernetes.
func parseByteSize(text string) (int64, error) {
	match := byteSizePattern.FindStringSubmatch(strings.ToUpper(text))
	if match == nil {
		return 0, errors.New("write a size such as 256MiB, 1.5GiB or 500MB")
	}
	size, _ := new(big.Rat).SetString(match[1])
	if prefix := match[2]; prefix != "" {
		step := big.NewRat(1024, 1)
		if match[3] == "B" {
			step = big.NewRat(1000, 1)
		}
		for range strings.Index("KMGT", prefix) + 1 {
			size.Mul(size, step)
		}
	}
	bytes := new(big.Int).Quo(size.Num(), size.Denom())
	if !bytes.IsInt64() {
		return 0, errors.New("the size is too large: write one such as 256MiB")
	}
	return bytes.Int64(), nil
}

func formatByteSize(size int64) string {
	unit := ""
	for _, larger := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if size == 0 || size%1024 != 0 {
			break
		}
		size, unit = size/1024, larger
	}
	return formatNonZero(size) + unit
}

// logFlags are the flags that stand in for Config.Logger.
type logFlags struct{ level, format string }

// logger returns nil if neither flag was given.
func (l logFlags) logger() *slog.Logger {
	if l == (logFlags{}) {
		return nil
	}
	levels := map[string]slog.Level{"debug": slog.LevelDebug, "warn": slog.LevelWarn, "error": slog.LevelError}
	options := &slog.HandlerOptions{Level: levels[l.level]} // the zero Level is info
	if l.format == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}
