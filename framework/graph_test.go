package framework_test

import (
	"os/exec"
	"reflect"
	"strings"
	"testing"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/framework"
	"github.com/millrace/millrace/kafkasink"
	"github.com/millrace/millrace/kafkasource"
	"github.com/millrace/millrace/state"
	"github.com/millrace/millrace/streamtest"
)

var text = codec.String()

// readText returns a new job, and its stream of topic "in".
func readText() (*framework.Job, framework.Stream[string]) {
	job := framework.NewJob("job")
	return job, framework.From(job, "in", kafkasource.New("in", text))
}

func itself[T any](v T) T { return v }

func ignore[K, T any](*framework.Context[K, T], T) error { return nil }

func expectEqual[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func expectError(t *testing.T, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error, want %q", parts)
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("%q is not in: %v", part, err)
		}
	}
}

type lossy struct{ hidden int }

func TestGraphMistakesAreReportedTogether(t *testing.T) {
	job, in := readText()
	job.UseBackend("rocksdb")
	framework.From(job, "again", kafkasource.New("in", text))
	framework.From[string](job, "no-source", nil)
	framework.From(job, "no-codec", kafkasource.New[string]("other", nil))
	framework.From(job, "bad-pattern", kafkasource.Matching("(", text))
	framework.FromKeyed(job, "keyed", kafkasource.New("keyed", text), text).WithKeyGroups(2)
	framework.Map[string, int](in, nil)
	framework.KeyBy(in, "a.b", itself).WithKeyGroups(0)
	framework.KeyBy(in, "pointer", func(s string) *string { return &s })
	framework.KeyBy(framework.Map(in, func(string) (lossy, error) { return lossy{hidden: 1}, nil }), "lossy", func(lossy) int { return 0 })
	onTimer := func(*framework.Context[string, string], framework.Timer) error { return nil }
	framework.Process(framework.KeyBy(in, "in", itself), "op", ignore, nil,
		state.Value[int]("twice"), state.List[int]("twice"), state.Value[int](""), state.Value[lossy]("lossy"),
		state.Value[int]("ttl").WithTTL(state.TTL{}), state.Map[*int, int]("map"), state.Reducing[int]("reducing", nil),
		state.Aggregating("aggregating", state.Aggregator[int, int, int]{}),
	).OnTimer(onTimer).OnTimer(onTimer)
	in.To(nil)
	in.To(kafkasink.New("no spaces", text))

	want := []string{
		`job "job" has mistakes:`,
		`UseBackend: "rocksdb" is no backend`,
		`source "no-source": it is nil`,
		`source "no-codec": the codec is nil`,
		`source "bad-pattern": the topic pattern is not a regular expression`,
		`WithKeyGroups: this stream is already keyed`,
		`Map: the function is nil`,
		`shuffle "a.b": this is not a valid name`,
		`shuffle "a.b": 0 key groups`,
		`shuffle "pointer": `,
		`shuffle "lossy": `,
		`shuffle "in": the name is taken`,
		`operator "op": a state is nil`,
		`operator "op", state "twice": the name is taken`,
		`operator "op", state "": this is not a valid name`,
		`operator "op", state "lossy": `,
		`operator "op", state "ttl": TTL.After is 0s`,
		`operator "op", state "map": `,
		`operator "op", state "reducing": the reduce function is nil`,
		`operator "op", state "aggregating": the aggregator lacks Add or Result`,
		`operator "op": OnTimer is called twice`,
		`To: the sink is nil`,
		`the sink of topic "no spaces": "no spaces" is not a topic name`,
		`sources "in" and "again" both read topic "in"`,
	}
	err := streamtest.Check(job)
	expectError(t, err, append(want, "hidden")...)
	expectEqual(t, "lines of "+err.Error(), strings.Count(err.Error(), "\n")+1, len(want))

	// With no broker named, Run cannot connect, and adds that mistake.
	expectError(t, job.Run(t.Context(), framework.Config{}), append(want, "Brokers")...)
}

func TestJobWithoutASourceIsAMistake(t *testing.T) {
	expectError(t, streamtest.Check(framework.NewJob("empty")), "it reads nothing")
}

func TestACodecCuresATypeThatTheDefaultRefuses(t *testing.T) {
	c := codec.New("lossy",
		func(dst []byte, v lossy) ([]byte, error) { return append(dst, byte(v.hidden)), nil },
		func(data []byte) (lossy, error) { return lossy{int(data[0])}, nil })
	job, in := readText()
	values := framework.Map(in, func(s string) (lossy, error) { return lossy{len(s)}, nil })
	last := state.Value[lossy]("last").WithCodec(c)
	framework.Process(framework.KeyBy(values, "all", func(lossy) int { return 0 }).WithCodec(c), "op", func(ctx *framework.Context[int, int], v lossy) error {
		last.Set(ctx, v)
		return nil
	}, last)
	d := streamtest.New(t, job)
	streamtest.Input(d, "in", text).Pipe("abc")
	expectEqual(t, "state", streamtest.State(d, "op", 0, last.Get), lossy{3})
}

// These mistakes show only as the job runs, and no policy may pass over them.
func TestMistakesInAFunctionStopTheJob(t *testing.T) {
	declared := state.Value[int]("n")
	for want, f := range map[string]func(*framework.Context[string, string]){
		`operator "op" uses state "n" without declaring it`:    func(ctx *framework.Context[string, string]) { declared.WithCodec(codec.Number[int]()).Set(ctx, 1) },
		`operator "op" sets a timer that nothing would handle`: func(ctx *framework.Context[string, string]) { ctx.SetTimer(ctx.Now()) },
	} {
		job, in := readText()
		framework.Process(framework.KeyBy(in, "by", itself), "op", func(ctx *framework.Context[string, string], _ string) error {
			declared.Set(ctx, 1)
			f(ctx)
			return nil
		}, declared)
		d := streamtest.Config{OnError: framework.Skip}.New(t, job)
		expectError(t, d.Try(func() { streamtest.Input(d, "in", text).Pipe("a") }), want)
		expectEqual(t, "entries and skipped records", d.Stored()+d.Skipped(), 0)
	}
}

func TestMinimalJobLinksNothingHeavy(t *testing.T) {
	const module = "github.com/millrace/millrace/"
	args := []string{"list", "-deps"}
	for _, name := range []string{"framework", "state", "codec", "kafkasource", "kafkasink", "streamtest"} {
		args = append(args, module+name)
	}
	out, err := exec.CommandContext(t.Context(), "go", args...).CombinedOutput()
	if err != nil || !strings.Contains(string(out), "franz-go/pkg/kgo\n") {
		t.Fatalf("go list: %v\n%s", err, out)
	}
	// Pebble and the Prometheus client bring the Protobuf runtime with them.
	for _, heavy := range []string{"/kfake", "testcontainers", "/avro", "franz-go/pkg/sr", module + "codec/", module + "devkafka", "pgregory.net/rapid"} {
		if strings.Contains(string(out), heavy) {
			t.Errorf("a minimal job links %s", heavy)
		}
	}
}
