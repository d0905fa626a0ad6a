package framework_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/framework"
	"github.com/millrace/millrace/kafkasink"
	"github.com/millrace/millrace/kafkasource"
	"github.com/millrace/millrace/state"
	"github.com/millrace/millrace/streamtest"
)

func firstLetter(s string) string { return s[:1] }

func TestStatelessOperatorsAndFanOut(t *testing.T) {
	job, in := readText()
	words := framework.FlatMap(in, func(c *framework.Collector[string], line string) error {
		for word := range strings.FieldsSeq(line) {
			c.Emit(word)
		}
		return nil
	})
	words.To(kafkasink.New("words", text))
	long := framework.Filter(words, func(word string) bool { return len(word) > 1 })
	framework.Map(long, func(word string) (int, error) { return len(word), nil }).To(kafkasink.New("lengths", codec.JSON[int]()))

	d := streamtest.New(t, job)
	streamtest.Input(d, "in", text).Pipe("a bb", "", "cccc d")
	expectEqual(t, "words", streamtest.Output(d, "words", text).Values(), []string{"a", "bb", "cccc", "d"})
	expectEqual(t, "lengths", streamtest.Output(d, "lengths", codec.JSON[int]()).Values(), []int{2, 4})
}

func TestReduceAndAggregate(t *testing.T) {
	type total struct{ Letters, Words int }
	job, in := readText()
	keyed := framework.KeyBy(in, "by-letter", firstLetter)
	framework.Reduce(keyed, "join", func(sofar, next string) string { return sofar + "," + next }).To(kafkasink.New("joined", text))
	framework.Aggregate(keyed, "mean", state.Aggregator[string, total, float64]{
		Add:    func(acc total, word string) total { return total{acc.Letters + len(word), acc.Words + 1} },
		Result: func(acc total) float64 { return float64(acc.Letters) / float64(acc.Words) },
	}).To(kafkasink.New("means", codec.Number[float64]()))
	framework.Aggregate(keyed, "fold", state.Fold(func() int { return 100 }, func(n int, _ string) int { return n + 1 })).To(kafkasink.New("counts", codec.Number[int]()))

	d := streamtest.New(t, job)
	words := streamtest.Input(d, "in", text)
	words.Pipe("a", "b", "ab")
	d.Crash()
	d.Restore()
	words.Pipe("abcdef", "bcd")
	expectEqual(t, "reduced", streamtest.Output(d, "joined", text).Values(), []string{"a", "b", "a,ab", "a,ab,abcdef", "b,bcd"})
	expectEqual(t, "aggregated", streamtest.Output(d, "means", codec.Number[float64]()).Values(), []float64{1, 1, 1.5, 3, 2})
	expectEqual(t, "folded", streamtest.Output(d, "counts", codec.Number[int]()).Values(), []int{101, 101, 102, 103, 102})
}

func describe[K any](ctx *framework.Context[K, string]) string {
	m := ctx.Metadata()
	return fmt.Sprintf("%v %q %q %d %v", ctx.Key(), m.Key, m.Headers, m.Timestamp.UnixMilli(), ctx.Origin())
}

func TestMetadataAndOriginCrossShuffles(t *testing.T) {
	type pair struct {
		Letter string
		Length int8
	}
	job, in := readText()
	in.To(kafkasink.New("copy", text))
	tagged := framework.FlatMap(in, func(c *framework.Collector[string], v string) error {
		m := c.Metadata()
		m.Headers, m.Timestamp = append(m.Headers, framework.Header{Key: "tag", Value: []byte{}}), m.Timestamp.Add(time.Second)
		c.EmitWith(v, m)
		c.Emit(v + "!")
		c.EmitWith(v+"!!", framework.Metadata{})
		return nil
	})
	first := framework.KeyBy(tagged, "first", firstLetter)
	second := framework.KeyBy(first, "second", func(v string) pair { return pair{v[:1], 2} })
	framework.Process(second, "describe", func(ctx *framework.Context[pair, string], _ string) error {
		ctx.Emit(describe(ctx))
		return nil
	}).To(kafkasink.New("out", text))

	d := streamtest.New(t, job)
	at := time.UnixMilli(5000).UTC()
	input := streamtest.Input(d, "in", text).WithPartition(2)
	input.Pipe("earlier")
	out, copies := streamtest.Output(d, "out", text), streamtest.Output(d, "copy", text)
	out.Values()
	expectEqual(t, "a null key", copies.Records()[0].Key, nil)
	input.WithKey("k").WithHeader("h", []byte("1")).WithHeader("h", nil).WithTimestamp(at).Pipe("v")

	headers := []framework.Header{{Key: "h", Value: []byte("1")}, {Key: "h"}}
	expectEqual(t, "the copy", copies.Records(), []streamtest.Record[string]{
		{Key: []byte("k"), Value: "v", Headers: headers, Timestamp: at, Partition: kafkasink.Java([]byte("k"), 3)},
	})
	key := []byte("\x01v\x00\x00\x00\x00\x00\x00\x00\x02")
	record := func(headers []framework.Header, at time.Time) streamtest.Record[string] {
		seen := fmt.Sprintf("{v 2} %q %q %d {in 2 1}", key, headers, at.UnixMilli())
		return streamtest.Record[string]{Key: key, Value: seen, Headers: headers, Timestamp: at, Partition: kafkasink.Java(key, 3)}
	}
	expectEqual(t, "after two shuffles", out.Records(), []streamtest.Record[string]{
		record(append(slices.Clone(headers), framework.Header{Key: "tag", Value: []byte{}}), at.Add(time.Second)),
		record(headers, at),
		record(nil, at),
	})
}

func TestWhatATimerEmitsHasNoOrigin(t *testing.T) {
	job, in := readText()
	delayed := framework.Process(framework.KeyBy(in, "first", itself), "delay", func(ctx *framework.Context[string, string], _ string) error {
		ctx.SetTimer(time.UnixMilli(7000))
		return nil
	}).OnTimer(func(ctx *framework.Context[string, string], _ framework.Timer) error {
		ctx.Emit(describe(ctx))
		return nil
	})
	framework.Process(framework.KeyBy(delayed, "second", firstLetter), "describe", func(ctx *framework.Context[string, string], v string) error {
		ctx.Emit(v + " | " + describe(ctx))
		return nil
	}).To(kafkasink.New("out", text))

	d := streamtest.Config{Start: time.UnixMilli(1000)}.New(t, job)
	streamtest.Input(d, "in", text).WithHeader("h", nil).Pipe("key")
	d.Advance(time.Minute)
	expectEqual(t, "output", streamtest.Output(d, "out", text).Values(), []string{`key "key" [] 7000 { -1 -1} | k "k" [] 7000 { -1 -1}`})
}

func TestNullsPassThroughSourceShuffleStateAndSink(t *testing.T) {
	nullable := codec.Nullable(text)
	for name, inner := range map[string]codec.Codec[*string]{"nullable": nullable, "default": codec.Default[*string]()} {
		t.Run(name, func(t *testing.T) {
			last, all := state.Value[*string]("last").WithCodec(inner), state.List[*string]("all").WithCodec(inner)
			table := state.Map[int, *string]("table").WithCodec(inner).WithTTL(state.TTL{After: time.Hour, RefreshOnRead: true})
			job := framework.NewJob("job")
			in := framework.From(job, "in", kafkasource.New("in", nullable))
			keyed := framework.KeyBy(in, "all", func(*string) string { return "" }).WithCodec(inner)
			framework.Process(keyed, "previous", func(ctx *framework.Context[string, *string], v *string) error {
				if previous, ok := last.Lookup(ctx); ok {
					ctx.Emit(previous)
				}
				if previous, ok := table.Lookup(ctx, 0); ok {
					ctx.Emit(previous)
				}
				last.Set(ctx, v)
				all.Add(ctx, v)
				table.Set(ctx, 0, v)
				return nil
			}, last, all, table).To(kafkasink.New("out", nullable))

			d := streamtest.New(t, job)
			values := []*string{nil, new(""), new("x"), nil}
			for _, v := range values {
				streamtest.Input(d, "in", nullable).Pipe(v)
				d.Advance(time.Second)
				d.Restore()
			}
			out := streamtest.Output(d, "out", codec.Bytes())
			expectEqual(t, "output", out.Values(), [][]byte{nil, nil, {}, {}, {'x'}, {'x'}})
			expectEqual(t, "an empty key", streamtest.Output(d, "out", nullable).Records()[0].Key, []byte{})
			expectEqual(t, "list", streamtest.List(d, "previous", "", all), values)
		})
	}
}

func TestKeyingWithoutAShuffle(t *testing.T) {
	count := state.Value[int]("count")
	counter := func(ctx *framework.Context[string, string], _ string) error {
		count.Set(ctx, count.Get(ctx)+1)
		ctx.Emit(fmt.Sprint(ctx.Key(), ctx.Task(), ":", count.Get(ctx)))
		return nil
	}
	job := framework.NewJob("job")
	keyed := framework.FromKeyed(job, "in", kafkasource.New("in", text).AndTopics("more"), text)
	framework.Process(keyed, "by-kafka-key", counter, count).To(kafkasink.New("out", text))
	framework.Process(framework.AlreadyKeyed(keyed, firstLetter), "by-value", counter, count).To(kafkasink.New("out", text))

	d := streamtest.Config{OnError: framework.DeadLetter}.New(t, job)
	d.HoldCheckpoints()
	in := streamtest.Input(d, "in", text)
	// Not where Java's hash would put the key.
	partition := (kafkasink.Java([]byte("k"), 3) + 1) % 3
	in.WithKey("k").WithPartition(partition).Pipe("x", "y")
	streamtest.Input(d, "more", text).WithKey("k").WithPartition(partition).Pipe("x")
	expectEqual(t, "before any checkpoint", streamtest.State(d, "by-kafka-key", "k", count.Get), 3)
	d.ResumeCheckpoints()
	want := strings.Fields(strings.ReplaceAll("k#:1 x#:1 k#:2 y#:1 k#:3 x#:2", "#", fmt.Sprint(partition)))
	expectEqual(t, "output", streamtest.Output(d, "out", text).Values(), want)

	in.Pipe("no key")
	if letters := d.DeadLetters(); len(letters) != 1 || !strings.Contains(letters[0].Cause, "the key is null") {
		t.Errorf("the dead letters are %+v", letters)
	}
}

func TestAtLeastOnceSinkDoesNotWaitAndMayRepeat(t *testing.T) {
	job, in := readText()
	in.To(kafkasink.New("exact", text))
	in.To(kafkasink.New("quick", text).AtLeastOnce())
	d := streamtest.New(t, job)
	exact, quick := streamtest.Output(d, "exact", text), streamtest.Output(d, "quick", text)

	d.HoldCheckpoints()
	streamtest.Input(d, "in", text).Pipe("a")
	expectEqual(t, "before the checkpoint", [][]string{exact.Values(), quick.Values()}, [][]string{nil, {"a"}})
	d.Crash()
	d.Restore()
	d.ResumeCheckpoints()
	expectEqual(t, "after a crash", [][]string{exact.Values(), quick.Values()}, [][]string{{"a"}, {"a"}})
}
