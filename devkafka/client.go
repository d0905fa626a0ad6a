package devkafka

import (
	"context"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

// The pace and the limit of the wait for a new topic's leaders.
const (
	retryInterval = 20 * time.Millisecond
	leaderTimeout = time.Minute
)

var topicName = regexp.MustCompile(`^[A-Za-z0-9._-]{1,249}$`)

// Client fills topics and reads them back, on a Broker or on any other
// cluster. It is safe for concurrent use.
type Client struct {
	brokers []string
	opts    []kgo.Opt
	kafka   *kgo.Client
	admin   *kadm.Client
}

// Connect returns a Client for the cluster at the given host:port addresses.
// The options override its own. The caller must Close it.
func Connect(brokers []string, opts ...kgo.Opt) (*Client, error) {
	opts = append([]kgo.Opt{
		kgo.SeedBrokers(brokers...),
		kgo.MetadataMinAge(retryInterval),
		kgo.FetchMaxWait(100 * time.Millisecond),
		kgo.ProducerLinger(0),
	}, opts...)
	kafka, err := kgo.NewClient(opts...)
	if err != nil {
		return nil, fmt.Errorf("devkafka: %w", err)
	}
	return &Client{brokers: slices.Clone(brokers), opts: opts, kafka: kafka, admin: kadm.NewClient(kafka)}, nil
}

// Brokers returns the cluster's addresses, for framework.Config.Brokers.
func (c *Client) Brokers() []string { return slices.Clone(c.brokers) }

// Close drops the client's connections.
func (c *Client) Close() { c.kafka.Close() }

// CreateTopic creates a topic and waits until each partition has a leader.
// configs holds topic settings such as "cleanup.policy", and may be nil.
func (c *Client) CreateTopic(ctx context.Context, topic string, partitions int, configs map[string]string) error {
	// kfake accepts names that Kafka refuses.
	if !topicName.MatchString(topic) {
		return fmt.Errorf("devkafka: %q is not a topic name: use 1 to 249 of the characters A-Z a-z 0-9 . _ -", topic)
	}
	if partitions < 1 || partitions > math.MaxInt32 {
		return fmt.Errorf("devkafka: create topic %q: %d partitions is out of range: give it 1 or more", topic, partitions)
	}
	settings := make(map[string]*string, len(configs))
	for name, value := range configs {
		settings[name] = &value
	}
	if _, err := c.admin.CreateTopic(ctx, int32(partitions), -1, settings, topic); err != nil {
		return fmt.Errorf("devkafka: create topic %q: %w", topic, err)
	}
	ctx, cancel := context.WithTimeout(ctx, leaderTimeout)
	defer cancel()
	for {
		ends, err := listOffsets(ctx, c.admin.ListEndOffsets, topic)
		if err == nil && len(ends) == partitions {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("devkafka: wait for the leaders of topic %q: %w", topic, errors.Join(ctx.Err(), err))
		case <-time.After(retryInterval):
		}
	}
}

// Produce writes values with null keys, in order within each partition, and
// waits until the broker has them.
func (c *Client) Produce(ctx context.Context, topic string, values ...string) error {
	records := make([]*kgo.Record, len(values))
	for i, value := range values {
		records[i] = &kgo.Record{Topic: topic, Value: []byte(value)}
	}
	return c.ProduceRecords(ctx, records...)
}

// ProduceRecords writes each record to its Topic and waits until the broker
// has them all. Keys are partitioned as Java's producer does it. Each record's
// Partition and Offset are filled in.
func (c *Client) ProduceRecords(ctx context.Context, records ...*kgo.Record) error {
	for _, result := range c.kafka.ProduceSync(ctx, records...) {
		if result.Err != nil {
			return fmt.Errorf("devkafka: produce to topic %q: %w", result.Record.Topic, result.Err)
		}
	}
	return nil
}
