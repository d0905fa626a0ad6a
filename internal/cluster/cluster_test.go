package cluster_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/millrace/millrace/internal/cluster"
	"github.com/millrace/millrace/internal/kafkatest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func connect(t *testing.T) (*kafkatest.Cluster, *cluster.Cluster) {
	t.Helper()
	k := kafkatest.New(t)
	c, err := cluster.Connect(t.Context(), k.Brokers, []kgo.Opt{kgo.SeedBrokers(k.Brokers...)}, kafkatest.Timeout)
	must(t, err)
	t.Cleanup(c.Close)
	return k, c
}

// begin leaves a transaction open with one record in it.
func begin(t *testing.T, k *kafkatest.Cluster, id, topic, value string) *kgo.Client {
	t.Helper()
	client := k.Client(kgo.TransactionalID(id))
	must(t, client.BeginTransaction())
	must(t, client.ProduceSync(t.Context(), &kgo.Record{Topic: topic, Value: []byte(value)}).FirstErr())
	return client
}

func TestLogReadsOnlyWhatIsCommitted(t *testing.T) {
	k, c := connect(t)
	name := k.Topic("log", 1)
	topics, err := c.Topics(t.Context(), name)
	must(t, err)
	log := c.Log(cluster.Partition{Topic: name}, topics[name].ID)
	var position int64
	var values []string
	readTo := func(want int64, wantValues ...string) {
		t.Helper()
		kafkatest.Eventually(t, "the log's position", func() bool {
			position, _, err = log.Read(t.Context(), position, func(_, value []byte) { values = append(values, string(value)) })
			must(t, err)
			return position >= want
		})
		if position != want || !slices.Equal(values, wantValues) {
			t.Fatalf("at %d with %q, want %d with %q", position, values, want, wantValues)
		}
	}

	must(t, begin(t, k, k.Name("a"), name, "committed").EndTransaction(t.Context(), kgo.TryCommit))
	readTo(2, "committed")
	must(t, begin(t, k, k.Name("b"), name, "aborted").EndTransaction(t.Context(), kgo.TryAbort))
	readTo(4, "committed")
	open := begin(t, k, k.Name("c"), name, "late")
	readTo(4, "committed")
	if _, end, err := log.Bounds(t.Context()); err != nil || end != 5 {
		t.Fatalf("the end is %d (%v), want it past the open transaction", end, err)
	}
	must(t, open.EndTransaction(t.Context(), kgo.TryCommit))
	readTo(6, "committed", "late")
}

func TestFenceAbsentSparesMembersAndOtherJobs(t *testing.T) {
	k, c := connect(t)
	topic, job := k.Topic("out", 1), k.Name("job")
	member := k.Client(kgo.ConsumerGroup(job), kgo.ConsumeTopics(topic))
	var memberID string
	kafkatest.Eventually(t, "the member to join", func() bool {
		id, generation := member.GroupMetadata()
		memberID = id
		return generation > 0
	})
	absent := cluster.TransactionalID(job, "gone")
	gone := begin(t, k, absent, topic, "gone")
	spared := []*kgo.Client{
		begin(t, k, cluster.TransactionalID(job, memberID), topic, "member"),
		begin(t, k, cluster.TransactionalID(job+"2", "gone"), topic, "other job"),
	}

	if fenced, err := c.FenceAbsent(t.Context(), job); err != nil || !slices.Equal(fenced, []string{absent}) {
		t.Fatalf("fenced %q, %v", fenced, err)
	}
	if gone.EndTransaction(t.Context(), kgo.TryCommit) == nil {
		t.Error("the absent member could commit")
	}
	for _, client := range spared {
		must(t, client.EndTransaction(t.Context(), kgo.TryCommit))
	}
	if got := kafkatest.Values(k.Read(topic)); !slices.Equal(got, []string{"member", "other job"}) {
		t.Errorf("committed %q", got)
	}
}

func TestCommittedLeavesOutOffsetsSetByOthers(t *testing.T) {
	k, c := connect(t)
	topic, job := k.Topic("in", 3), k.Name("job")
	changelog := cluster.Topic{ID: [16]byte{1}}
	stamp := cluster.NewStamp(changelog, 2, 30, 400)
	var offsets kadm.Offsets
	for partition, metadata := range []string{stamp.String(), "", "millrace 2 from a later release"} {
		offsets.Add(kadm.Offset{Topic: topic, Partition: int32(partition), At: 5, LeaderEpoch: -1, Metadata: metadata})
	}
	set, err := k.Admin.CommitOffsets(t.Context(), job, offsets)
	must(t, errors.Join(err, set.Error()))

	committed, err := c.Committed(t.Context(), job)
	must(t, err)
	got := committed[cluster.Partition{Topic: topic}]
	if len(committed) != 1 || got != (cluster.Committed{Offset: 5, Stamp: stamp}) {
		t.Errorf("got %+v", committed)
	}
	if !got.By(changelog, 2) || got.By(changelog, 1) || got.By(cluster.Topic{ID: [16]byte{2}}, 2) {
		t.Error("the stamp must vouch for its own task and no other")
	}
}
