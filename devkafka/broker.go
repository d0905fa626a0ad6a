// Package devkafka is a Kafka broker that runs inside your process, for
// examples, local development and tests.
//
// It is franz-go's kfake: it speaks the Kafka protocol, transactions and
// consumer groups included, but has no replication and no security. Only
// programs that import this package link it.
package devkafka

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
)

// MinSessionTimeout is the shortest group session timeout that the broker
// accepts. Apache Kafka's default is 6 s, which makes failover tests slow.
const MinSessionTimeout = 100 * time.Millisecond

// Config describes a broker. The zero value is an empty broker on a free port
// that keeps everything in memory.
type Config struct {
	// Topics maps the topics to create to their partition counts. A topic
	// that DataDir already holds is left as it is.
	Topics map[string]int
	// DataDir keeps topics, groups and transactions on disk, so that a broker
	// started there later resumes. Default: memory only.
	DataDir string
	// Port is the port to listen on, always at 127.0.0.1. Default: a free one.
	Port int
}

// Broker is a running broker. The embedded Client is connected to it.
type Broker struct {
	*Client
	cluster *kfake.Cluster
}

// Start starts a broker. The caller must Close it.
func Start(cfg Config) (*Broker, error) {
	if cfg.Port < 0 || cfg.Port > 65535 {
		return nil, fmt.Errorf("devkafka: port %d is out of range: use 1 to 65535, or 0 for a free one", cfg.Port)
	}
	cluster, err := kfake.NewCluster(
		kfake.Ports(cfg.Port),
		kfake.DataDir(cfg.DataDir),
		kfake.ClusterID(rand.Text()), // a data directory keeps its first
		kfake.DefaultNumPartitions(1),
		kfake.GroupMinSessionTimeout(MinSessionTimeout),
	)
	if err != nil {
		return nil, fmt.Errorf("devkafka: start the broker: %w", err)
	}
	client, err := Connect(cluster.ListenAddrs())
	if err != nil {
		cluster.Close()
		return nil, err
	}
	b := &Broker{Client: client, cluster: cluster}
	for topic, partitions := range cfg.Topics {
		if cluster.TopicInfo(topic) != nil {
			continue
		}
		if err := b.CreateTopic(context.Background(), topic, partitions, nil); err != nil {
			b.Close()
			return nil, err
		}
	}
	return b, nil
}

// Close stops the broker, and saves its state if it has a data directory.
// Closing twice is harmless.
func (b *Broker) Close() {
	b.Client.Close()
	b.cluster.Close()
}
