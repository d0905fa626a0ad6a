package framework_test

import (
	"bytes"
	"errors"
	"flag"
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

var (
	errBadValue = errors.New("bad value")

	lastValue   = state.Value[string]("last")
	allValues   = state.List[string]("all")
	onlyValue   = state.Map[string, bool]("only")
	valuesSoFar = state.EvenSplitList[string]("so-far")
)

// busyJob has every effect that a record can have, and only then calls check.
func busyJob(check func(v string) error) *framework.Job {
	job := framework.NewJob("job")
	in := framework.FromKeyed(job, "in", kafkasource.New("in", text), text)
	out := framework.Process(in, "op", func(ctx *framework.Context[string, string], v string) error {
		ctx.DeleteTimer(ctx.Now().Add(time.Duration(len(lastValue.Get(ctx))) * time.Second))
		ctx.SetTimer(ctx.Now().Add(time.Duration(len(v)) * time.Second))
		lastValue.Set(ctx, v)
		allValues.Add(ctx, v)
		onlyValue.Clear(ctx)
		onlyValue.Set(ctx, v, true)
		valuesSoFar.Add(ctx, v)
		ctx.Emit(v)
		return nil
	}, lastValue, allValues, onlyValue, valuesSoFar).OnTimer(func(ctx *framework.Context[string, string], timer framework.Timer) error {
		allValues.Add(ctx, "timer")
		ctx.Emit(fmt.Sprint("timer", timer.At.Second()))
		return nil
	})
	out.To(kafkasink.New("out", text))
	out.To(kafkasink.New("quick", text).AtLeastOnce())
	framework.KeyBy(out, "shuffle", func(string) int { return 0 }).To(kafkasink.New("shuffled", text))
	framework.Map(out, func(v string) (string, error) { return v, check(v) })
	return job
}

func acceptAll(string) error { return nil }

// expectOnly checks that busyJob shows the effects of these records and no others.
func expectOnly(t *testing.T, d *streamtest.Driver, values ...string) {
	t.Helper()
	last := values[len(values)-1]
	expectEqual(t, "value", streamtest.State(d, "op", "k", lastValue.Get), last)
	expectEqual(t, "list", streamtest.List(d, "op", "k", allValues), values)
	expectEqual(t, "map", streamtest.Map(d, "op", "k", onlyValue), map[string]bool{last: true})
	expectEqual(t, "operator list", slices.Concat(streamtest.OperatorList(d, "op", valuesSoFar)...), values)
	d.Advance(time.Minute)
	for _, topic := range []string{"out", "quick", "shuffled"} {
		expectEqual(t, topic, streamtest.Output(d, topic, text).Values(), append(values, fmt.Sprint("timer", len(last))))
	}
}

func TestBadRecordIsUndoneUnderEachPolicy(t *testing.T) {
	failures := map[string]func() error{
		"error": func() error { return errBadValue },
		"panic": func() error { panic(errBadValue) },
	}
	for name, fail := range failures {
		start := func(t *testing.T, policy framework.ErrorPolicy) (*streamtest.Driver, streamtest.InputTopic[string]) {
			d := streamtest.Config{OnError: policy}.New(t, busyJob(func(v string) error {
				if v == "bad" {
					return fail()
				}
				return nil
			}))
			d.HoldCheckpoints() // so that good and bad records share an epoch and a pack
			return d, streamtest.Input(d, "in", text).WithKey("k").WithPartition(1)
		}
		t.Run("skip/"+name, func(t *testing.T) {
			d, in := start(t, framework.Skip)
			in.Pipe("a", "bad", "bb", "bad")
			d.ResumeCheckpoints()
			d.Restore()
			expectOnly(t, d, "a", "bb")
			expectEqual(t, "skipped and dead", []int{d.Skipped(), len(d.DeadLetters())}, []int{2, 0})
		})
		t.Run("dead-letter/"+name, func(t *testing.T) {
			d, in := start(t, framework.DeadLetter)
			in.Pipe("a", "bb", "bad")
			expectEqual(t, "uncommitted dead letters", d.DeadLetters(), nil)
			d.ResumeCheckpoints()
			d.Restore()
			expectOnly(t, d, "a", "bb")
			letter := onlyDeadLetter(t, d, "bad value")
			expectEqual(t, "origin", letter.Origin, framework.Origin{Topic: "in", Partition: 1, Offset: 2})
		})
		t.Run("stop/"+name, func(t *testing.T) {
			d, in := start(t, framework.Stop)
			in.Pipe("a", "bb")
			for _, attempt := range []func(){func() { in.Pipe("bad") }, d.Restore} {
				bad, ok := errors.AsType[*framework.RecordError](d.Try(attempt))
				if !ok || !errors.Is(bad, errBadValue) || bad.Stage != "in" || bad.Topic != "in" || bad.Partition != 1 || bad.Offset != 2 {
					t.Fatalf("got %#v", bad)
				}
				expectEqual(t, "the work before it", streamtest.Output(d, "out", text).Values(), []string{"a", "bb"})
			}
			in.Pipe("cccc")
			d.ResumeCheckpoints()
			d.Upgrade(busyJob(acceptAll))
			expectOnly(t, d, "a", "bb", "bad", "cccc")
		})
	}
}

func onlyDeadLetter(t *testing.T, d *streamtest.Driver, cause string) streamtest.DeadLetter {
	t.Helper()
	letters := d.DeadLetters()
	if len(letters) != 1 {
		t.Fatalf("there are %d dead letters, want one for %q", len(letters), cause)
	}
	expectError(t, errors.New(letters[0].Cause), cause)
	return letters[0]
}

func TestFailedTimerIsUndoneUnderEachPolicy(t *testing.T) {
	for _, policy := range []framework.ErrorPolicy{framework.Stop, framework.Skip, framework.DeadLetter} {
		t.Run(string(policy), func(t *testing.T) {
			d := streamtest.Config{OnError: policy}.New(t, busyJob(func(v string) error {
				if v == "timer1" {
					return errBadValue
				}
				return nil
			}))
			streamtest.Input(d, "in", text).WithKey("k").Pipe("a")
			err := d.Try(func() { d.Advance(time.Minute) })
			out := streamtest.Output(d, "shuffled", text)
			expectEqual(t, "output", out.Values(), []string{"a"})

			const cause = `the timer of key "k" for 2025-01-01T00:00:01Z: Map: bad value`
			wantOut, wantList := []string(nil), []string{"a"}
			switch policy {
			case framework.Stop:
				expectError(t, err, "a timer failed", cause)
				wantOut, wantList, err = []string{"timer1"}, []string{"a", "timer"}, nil
			case framework.Skip:
				expectEqual(t, "skipped", d.Skipped(), 1)
			case framework.DeadLetter:
				letter := onlyDeadLetter(t, d, cause)
				expectEqual(t, "the letter", fmt.Sprintf("%s %s %v", letter.Key, letter.Header("millrace.content"), letter.Origin), "k timer { -1 -1}")
			}
			expectEqual(t, "error", err, nil)
			d.Upgrade(busyJob(acceptAll))
			expectEqual(t, "output of the fixed job", out.Values(), wantOut)
			expectEqual(t, "list", streamtest.List(d, "op", "k", allValues), wantList)
		})
	}
}

func TestDeadLetterIsTheSourceRecordAfterShuffles(t *testing.T) {
	job := framework.NewJob("job")
	numbers := framework.From(job, "numbers", kafkasource.New("in", codec.JSON[int]()))
	doubled := framework.Map(framework.KeyBy(numbers, "first", itself), func(n int) (int, error) { return 2 * n, nil })
	framework.Map(framework.KeyBy(doubled, "second", itself), func(n int) (int, error) { return 0, fmt.Errorf("\xff%d", n) })

	d := streamtest.Config{OnError: framework.DeadLetter}.New(t, job)
	in := streamtest.Input(d, "in", text).WithKey("k").WithHeader("h", []byte("1")).WithTimestamp(time.UnixMilli(42)).WithPartition(2)
	in.Pipe(" 21 ")
	letter := onlyDeadLetter(t, d, "42")
	expectEqual(t, "the letter", fmt.Sprintf("%q %q %d %s", letter.Key, letter.Value, letter.Partition, letter.Headers),
		`"k" " 21 " 2 [{h 1} {millrace.error Map: ?42} {millrace.job job} {millrace.stage second} {millrace.topic in} `+
			`{millrace.partition 2} {millrace.offset 0} {millrace.timestamp 42} {millrace.content source}]`)

	in.Pipe("not JSON")
	expectEqual(t, "stage", onlyDeadLetter(t, d, "decoding").Stage, "numbers")
	in.PipeRaw(nil)
	expectEqual(t, "a null", onlyDeadLetter(t, d, "codec.Nullable").Value, nil)
}

func TestUnavailableCodecIsNotTheRecordsFault(t *testing.T) {
	down := true
	job := framework.NewJob("job")
	flaky := codec.New("flaky", text.Append, func(data []byte) (string, error) {
		if down {
			return "", codec.ErrUnavailable
		}
		return string(data), nil
	})
	framework.From(job, "in", kafkasource.New("in", flaky)).To(kafkasink.New("out", text))
	d := streamtest.Config{OnError: framework.Skip}.New(t, job)
	if err := d.Try(func() { streamtest.Input(d, "in", text).Pipe("a") }); !errors.Is(err, codec.ErrUnavailable) {
		t.Fatalf("got %v", err)
	}
	down = false
	d.Restore()
	expectEqual(t, "output", streamtest.Output(d, "out", text).Values(), []string{"a"})
}

var large = flag.Bool("large", false, "also run the tests that need gigabytes of memory")

func TestRecordPastALimitIsABadRecord(t *testing.T) {
	type context = *framework.Context[string, string]
	fits, huge := strings.Repeat("x", 1_048_000), strings.Repeat("x", 1<<20)
	for _, c := range []struct {
		name, cause string
		large       bool
		f           func(context)
	}{
		{name: "state value", cause: `state "last" of operator "op": an entry of 1048`, f: func(ctx context) { lastValue.Set(ctx, huge) }},
		{name: "list element", cause: "over the changelog's limit", f: func(ctx context) { allValues.Add(ctx, "a", huge) }},
		{name: "map key", cause: "over the changelog's limit", f: func(ctx context) { onlyValue.Set(ctx, huge, true) }},
		{name: "operator list", cause: "operator lists may hold 524288 bytes", f: func(ctx context) { valuesSoFar.Add(ctx, huge[:300_000], huge[:300_000]) }},
		{name: "output", cause: `that topic "out" takes`, f: func(ctx context) { ctx.Emit(huge) }},
		{name: "header", cause: `that topic "out" takes`, f: func(ctx context) {
			ctx.EmitWith("", framework.Metadata{Headers: []framework.Header{{Key: huge}}})
		}},
		{name: "shuffle key", cause: `that topic "job.shuffle.shuffle" takes`, f: func(ctx context) { ctx.Emit(huge[:600_000] + "twice") }},
		{name: "timestamp", cause: "outside what Kafka carries", f: func(ctx context) { ctx.EmitWith("", framework.Metadata{Timestamp: time.UnixMilli(-2)}) }},
		{name: "all output", cause: "emitted more than 512 MiB", large: true, f: func(ctx context) {
			for range 300 {
				ctx.Emit(fits)
			}
		}},
		{name: "all state", cause: "changed more than 512 MiB", large: true, f: func(ctx context) {
			for range 600 {
				allValues.Add(ctx, fits)
			}
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			if c.large && !*large {
				t.Skip("it needs -large")
			}
			job := framework.NewJob("job")
			out := framework.Process(framework.FromKeyed(job, "in", kafkasource.New("in", text), text), "op", func(ctx context, v string) error {
				ctx.Emit(v)
				if v == "bad" {
					c.f(ctx)
				} else {
					lastValue.Set(ctx, fits)
					valuesSoFar.Add(ctx, fits[:500_000])
					ctx.Emit(fits)
				}
				return nil
			}, lastValue, allValues, onlyValue, valuesSoFar)
			out.To(kafkasink.New("out", text))
			framework.KeyBy(out, "shuffle", func(v string) string {
				if strings.HasSuffix(v, "twice") {
					return v
				}
				return ""
			})

			d := streamtest.Config{OnError: framework.DeadLetter}.New(t, job)
			in := streamtest.Input(d, "in", text).WithKey("k")
			in.Pipe("bad")
			onlyDeadLetter(t, d, c.cause)
			expectEqual(t, "entries", d.Stored(), 0)
			in.Pipe("good")
			if got := streamtest.Output(d, "out", text).Values(); !slices.Equal(got, []string{"good", fits}) || d.Stored() != 1 {
				t.Errorf("just under the limits there are %d outputs and %d entries", len(got), d.Stored())
			}
		})
	}
}

func TestDeadLetterIsCutToFit(t *testing.T) {
	for _, shuffle := range []bool{false, true} {
		job, in := readText()
		if shuffle {
			in = framework.KeyBy(framework.Map(in, func(v string) (string, error) { return v[:600_000], nil }), "by", firstLetter)
		}
		framework.Map(in, func(v string) (int, error) { return 0, errors.New(v) })
		d := streamtest.Config{OnError: framework.DeadLetter}.New(t, job)
		value := bytes.Repeat([]byte("x"), 1_048_300)
		streamtest.Input(d, "in", text).WithKey("k").PipeRaw(value)

		letter := onlyDeadLetter(t, d, "xxx")
		if n := len(letter.Value); n < 400_000 || n > len(value)-1024 || len(letter.Cause) != 1024 || string(letter.Key) != "k" || string(letter.Header("millrace.truncated")) != "true" {
			t.Errorf("shuffle %v: %d bytes with headers %.40q", shuffle, n, letter.Headers)
		}
	}
}

func TestPartitionerOutOfRangeIsABadRecord(t *testing.T) {
	job, in := readText()
	in.To(kafkasink.New("out", text).PartitionBy(func(key []byte, _ int) int { return len(key) }))
	d := streamtest.Config{OnError: framework.DeadLetter}.New(t, job)
	streamtest.Input(d, "in", text).WithKey("abc").Pipe("bad")
	streamtest.Input(d, "in", text).WithKey("ab").Pipe("good")
	onlyDeadLetter(t, d, "the partitioner chose partition 3")
	expectEqual(t, "partition", streamtest.Output(d, "out", text).Records()[0].Partition, 2)
}
