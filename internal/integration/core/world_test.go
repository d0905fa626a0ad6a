package core

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"

	"github.com/millrace/millrace/framework"
	"github.com/millrace/millrace/internal/kafkatest"
)

func TestMain(m *testing.M) {
	// The tests mostly wait, so more can run at once than there are cores.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	m.Run()
}

// world is one test's cluster and job name.
type world struct {
	*kafkatest.Cluster
	t *testing.T
	// cfg is what the next replica starts with. Unless it names a StateDir,
	// each gets an empty one, and so restores from Kafka.
	cfg framework.Config
}

// newWorld makes the test parallel. Restarts keep their default, so a fault
// that is wrongly taken for a passing one shows as the hang that a user would see.
func newWorld(t *testing.T, opts ...kfake.Opt) *world {
	t.Helper()
	t.Parallel()
	c := kafkatest.New(t, opts...)
	return &world{Cluster: c, t: t, cfg: framework.Config{
		Brokers:           c.Brokers,
		Job:               c.Name("job"),
		KeyGroups:         2,
		StateMemory:       16 << 20,
		DiscoveryInterval: 200 * time.Millisecond,
		Checkpoint:        framework.CheckpointConfig{Interval: 20 * time.Millisecond},
	}}
}

// replica is one call of Job.Run.
type replica struct {
	t      *testing.T
	log    logBuffer
	cancel context.CancelFunc
	done   chan struct{}
	// err may be read once done is closed.
	err error
}

// start runs a replica in the background, until the test ends at the latest.
func (w *world) start(job *framework.Job) *replica { return w.launch(job, w.cfg) }

// startBounded is start for a replica that ends with the input.
func (w *world) startBounded(job *framework.Job) *replica {
	cfg := w.cfg
	cfg.Bounded = true
	return w.launch(job, cfg)
}

// drain runs the job to the end of its input, and expects no trouble.
func (w *world) drain(job *framework.Job) *replica {
	w.t.Helper()
	r := w.startBounded(job)
	r.succeeds()
	return r
}

func (w *world) launch(job *framework.Job, cfg framework.Config) *replica {
	ctx, cancel := context.WithCancel(w.t.Context())
	r := &replica{t: w.t, cancel: cancel, done: make(chan struct{})}
	cfg.Logger = slog.New(slog.NewTextHandler(&r.log, nil))
	if cfg.StateDir == "" {
		cfg.StateDir = w.t.TempDir()
	}
	go func() {
		defer close(r.done)
		r.err = job.Run(ctx, cfg)
	}()
	w.t.Cleanup(func() {
		if <-r.done; w.t.Failed() {
			w.t.Logf("a replica returned %v, and logged:\n%.6000s", r.err, r.log.String())
		}
	})
	return r
}

func (r *replica) wait() error {
	r.t.Helper()
	select {
	case <-r.done:
	case <-time.After(kafkatest.Timeout):
		r.t.Fatalf("the job still runs after %v", kafkatest.Timeout)
	}
	return r.err
}

// succeeds waits for Run to return nil, with no failure on the way.
func (r *replica) succeeds() {
	r.t.Helper()
	if err := r.wait(); err != nil {
		r.t.Fatalf("the job failed: %v", err)
	}
	r.neverLogged("will restart", "a checkpoint failed")
}

func (r *replica) stop() {
	r.t.Helper()
	r.cancel()
	r.succeeds()
}

// fails waits for Run to return an error that says all of the given things,
// without having restarted first.
func (r *replica) fails(says ...string) {
	r.t.Helper()
	err := r.wait()
	if err == nil {
		r.t.Fatalf("the job succeeded; want an error that says %q", says)
	}
	r.t.Logf("the user reads: %v", err)
	wantSays(r.t, err.Error(), says...)
	r.neverLogged("will restart")
}

func (r *replica) neverLogged(texts ...string) {
	r.t.Helper()
	for _, text := range texts {
		if strings.Contains(r.log.String(), text) {
			r.t.Errorf("the log says %q", text)
		}
	}
}

func (r *replica) awaitLog(text string) {
	r.t.Helper()
	kafkatest.Eventually(r.t, fmt.Sprintf("the log to say %q", text), func() bool { return strings.Contains(r.log.String(), text) })
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

func wantSays(t *testing.T, message string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(message, part) {
			t.Errorf("the message lacks %q: %.2000s", part, message)
		}
	}
}

// wantValues compares a topic's committed values with want, in any order.
func (w *world) wantValues(topic string, want ...string) {
	w.t.Helper()
	got := slices.Sorted(slices.Values(kafkatest.Values(w.Read(topic))))
	if want = slices.Sorted(slices.Values(want)); !slices.Equal(got, want) {
		w.t.Fatalf("topic %s holds %d values, want %d:\n got %.1000s\nwant %.1000s", topic, len(got), len(want), fmt.Sprintf("%q", got), fmt.Sprintf("%q", want))
	}
}

// awaitValues is wantValues for a job that is running.
func (w *world) awaitValues(topic string, want ...string) {
	w.t.Helper()
	w.WaitRecords(topic, len(want))
	w.wantValues(topic, want...)
}

// await waits until the channel is closed.
func (w *world) await(what string, happened <-chan struct{}) {
	w.t.Helper()
	select {
	case <-happened:
	case <-time.After(kafkatest.Timeout):
		w.t.Fatalf("gave up waiting for %s", what)
	}
}

func (w *world) must(errs ...error) {
	w.t.Helper()
	for _, err := range errs {
		if err != nil {
			w.t.Fatal(err)
		}
	}
}

// background outlives the test's context, so it works in cleanups.
func (w *world) background() context.Context { return context.WithoutCancel(w.t.Context()) }
