package devkafka_test

import (
	"context"
	"errors"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/millrace/millrace/devkafka"
)

func start(t *testing.T, cfg devkafka.Config) *devkafka.Broker {
	t.Helper()
	broker, err := devkafka.Start(cfg)
	must(t, err)
	t.Cleanup(broker.Close)
	return broker
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantValues(t *testing.T, read func(context.Context, string) ([]*kgo.Record, error), want ...string) {
	t.Helper()
	records, err := read(t.Context(), "t")
	must(t, err)
	var got []string
	for _, r := range records {
		got = append(got, string(r.Value))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("read %q, want %q", got, want)
	}
}

func TestReadSeesOnlyCommittedRecords(t *testing.T) {
	ctx := t.Context()
	broker := start(t, devkafka.Config{Topics: map[string]int{"t": 1}})
	wantValues(t, broker.Read)

	producer, err := kgo.NewClient(kgo.SeedBrokers(broker.Brokers()...), kgo.TransactionalID("x"), kgo.DefaultProduceTopic("t"))
	must(t, err)
	defer producer.Close()
	begin := func(value string) {
		must(t, producer.BeginTransaction())
		must(t, producer.ProduceSync(ctx, kgo.StringRecord(value)).FirstErr())
	}

	begin("committed")
	must(t, producer.EndTransaction(ctx, kgo.TryCommit))
	wantValues(t, broker.Read, "committed")

	begin("aborted")
	wantValues(t, broker.ReadStable, "committed")
	short, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	if _, err := broker.Read(short, "t"); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("Read with a transaction open: %v, want it to wait", err)
	}
	must(t, producer.EndTransaction(ctx, kgo.TryAbort))
	wantValues(t, broker.Read, "committed")
}

func TestRestartOnTheSameDirectoryAndPort(t *testing.T) {
	cfg := devkafka.Config{Topics: map[string]int{"t": 1}, DataDir: t.TempDir()}
	first := start(t, cfg)
	must(t, first.Produce(t.Context(), "t", "a", "", "b"))
	first.Close()

	host, port, err := net.SplitHostPort(first.Brokers()[0])
	must(t, err)
	if host != "127.0.0.1" {
		t.Fatalf("listens on %s, want loopback", host)
	}
	cfg.Port, err = strconv.Atoi(port)
	must(t, err)
	second := start(t, cfg)
	if !slices.Equal(second.Brokers(), first.Brokers()) {
		t.Fatalf("restarted at %v, want %v", second.Brokers(), first.Brokers())
	}
	wantValues(t, second.Read, "a", "", "b")
}

func TestShortSessionTimeout(t *testing.T) {
	broker := start(t, devkafka.Config{Topics: map[string]int{"t": 1}})
	must(t, broker.Produce(t.Context(), "t", "a"))
	member, err := kgo.NewClient(kgo.SeedBrokers(broker.Brokers()...), kgo.ConsumerGroup("g"), kgo.ConsumeTopics("t"),
		kgo.SessionTimeout(500*time.Millisecond), kgo.HeartbeatInterval(50*time.Millisecond))
	must(t, err)
	defer member.Close()
	must(t, member.PollFetches(t.Context()).Err())
}

func TestMistakes(t *testing.T) {
	for want, cfg := range map[string]devkafka.Config{
		"not a topic name": {Topics: map[string]int{"": 1}},
		"port 70000":       {Port: 70000},
		"0 partitions":     {Topics: map[string]int{"t": 0}},
	} {
		if _, err := devkafka.Start(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Start(%+v) = %v, want an error about %q", cfg, err, want)
		}
	}
	broker := start(t, devkafka.Config{Topics: map[string]int{"t": 1}})
	if _, err := broker.Read(t.Context(), "absent"); !errors.Is(err, kerr.UnknownTopicOrPartition) {
		t.Errorf("Read of a missing topic: %v", err)
	}
	if err := broker.CreateTopic(t.Context(), "t", 1, nil); !errors.Is(err, kerr.TopicAlreadyExists) {
		t.Errorf("CreateTopic of an existing topic: %v", err)
	}
}
