// Average emits, per key, the average of every two values, and then clears the
// key's state. Values are written (key,value), and the average is rounded
// towards zero.
//
//	go run ./examples/average
//	(1,4)
//	(1,5)
package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/examples/internal/demo"
	"github.com/millrace/millrace/framework"
	"github.com/millrace/millrace/kafkasink"
	"github.com/millrace/millrace/kafkasource"
	"github.com/millrace/millrace/state"
)

// Pair is a key and a value.
type Pair struct{ Key, Value int32 }

// Total is a key's values since its last average.
type Total struct{ Count, Sum int64 }

var total = state.Value[Total]("total")

func newJob(in, out string) *framework.Job {
	job := framework.NewJob("average")
	pairs := framework.From(job, "pairs", kafkasource.New(in, pairCodec))
	byKey := framework.KeyBy(pairs, "by-key", func(p Pair) int32 { return p.Key })

	averages := framework.Process(byKey, "average", func(ctx *framework.Context[int32, Pair], p Pair) error {
		t := total.Get(ctx)
		t.Count++
		t.Sum += int64(p.Value)
		if t.Count < 2 {
			total.Set(ctx, t)
			return nil
		}
		ctx.Emit(Pair{p.Key, int32(t.Sum / t.Count)})
		total.Clear(ctx)
		return nil
	}, total)

	averages.To(kafkasink.New(out, pairCodec))
	return job
}

var pairCodec = codec.New("pair", appendPair, decodePair)

func appendPair(dst []byte, p Pair) ([]byte, error) {
	return fmt.Appendf(dst, "(%d,%d)", p.Key, p.Value), nil
}

func decodePair(data []byte) (Pair, error) {
	keyText, valueText, _ := strings.Cut(strings.Trim(string(data), "() \r\n"), ",")
	key, keyErr := strconv.ParseInt(strings.TrimSpace(keyText), 10, 32)
	value, valueErr := strconv.ParseInt(strings.TrimSpace(valueText), 10, 32)
	if errors.Join(keyErr, valueErr) != nil {
		return Pair{}, fmt.Errorf("%.60q is not a pair of 32-bit integers; expected: (1,3)", data)
	}
	return Pair{int32(key), int32(value)}, nil
}

const sample = `
(1,3)
(1,5)
(1,7)
(1,4)
(1,2)
`

var example = demo.Example{Name: "average", In: "pairs", Out: "averages", Sample: sample, Job: newJob}

func main() { example.Main() }
