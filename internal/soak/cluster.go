//go:build unix

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/millrace/millrace/internal/soak/rig"
)

const brokers = 3

// brokerSettings have a dead broker noticed in 4 s rather than 9, and leaders
// move back to a returning one soon, so that more happens in a run.
const brokerSettings = `broker.session.timeout.ms=4000
broker.heartbeat.interval.ms=500
leader.imbalance.check.interval.seconds=10`

// cluster is Apache Kafka, run through scripts/kafka.
type cluster struct {
	addresses []string

	ctx      context.Context
	cancel   context.CancelFunc
	dir      string
	env      []string
	watchdog *rig.Watchdog
	client   *kgo.Client
	// restarted is closed when no broker is being started. Then restartErr may be read.
	restarted  chan struct{}
	restartErr error
}

func startCluster(ctx context.Context, dir string, port int) (_ *cluster, err error) {
	// Faults must never reach a cluster that is not ours.
	for p := port; p < port+2*brokers; p++ {
		listener, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(p))
		if err != nil {
			return nil, fmt.Errorf("port %d is taken: choose six free ones with --port: %w", p, err)
		}
		listener.Close()
	}
	c := &cluster{dir: dir, restarted: make(chan struct{}), env: append(os.Environ(),
		"LOCAL_KAFKA_DIR="+filepath.Join(dir, "kafka"),
		"LOCAL_KAFKA_PORT="+strconv.Itoa(port),
		"LOCAL_KAFKA_NODES="+strconv.Itoa(brokers),
		"LOCAL_KAFKA_CONFIG="+brokerSettings,
	)}
	close(c.restarted)
	// The script first ends any scripts/kafka that might still start a broker.
	if c.watchdog, err = rig.NewWatchdog("trap '' TERM; kill -TERM -$$; scripts/kafka down", c.env); err != nil {
		return nil, err
	}
	c.ctx, c.cancel = context.WithCancel(ctx)
	bootstrap, err := c.script("up")
	if err == nil {
		c.addresses = strings.Split(bootstrap, ",")
		c.client, err = kgo.NewClient(kgo.SeedBrokers(c.addresses...), kgo.MetadataMinAge(100*time.Millisecond))
	}
	if err != nil {
		c.close(true)
		return nil, err
	}
	return c, nil
}

// script runs scripts/kafka, which bounds its own waits.
func (c *cluster) script(args ...string) (output string, err error) {
	cmd := exec.CommandContext(c.ctx, "scripts/kafka", args...)
	var stderr bytes.Buffer
	cmd.Env, cmd.Stderr, cmd.WaitDelay = c.env, &stderr, time.Second
	c.watchdog.Adopt(cmd)
	stdout, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("scripts/kafka %s: %w\n%s", strings.Join(args, " "), err, &stderr)
	}
	return strings.TrimSpace(string(stdout)), nil
}

// halt ends a broker; how is "stop" or "kill".
func (c *cluster) halt(how string, node int) error {
	_, err := c.script(how, strconv.Itoa(node))
	return err
}

// beginRestart starts a broker in the background. healthy reports the outcome.
func (c *cluster) beginRestart(node int) {
	restarted := make(chan struct{})
	c.restarted = restarted
	go func() {
		defer close(restarted)
		_, c.restartErr = c.script("start", strconv.Itoa(node))
	}()
}

// healthy returns nil if every broker is up and in sync for every partition.
func (c *cluster) healthy(ctx context.Context) error {
	select {
	case <-c.restarted:
	default:
		return errors.New("a broker is still starting")
	}
	if c.restartErr != nil {
		return c.restartErr
	}
	metadata, err := kadm.NewClient(c.client).Metadata(ctx)
	if err != nil {
		return err
	}
	if len(metadata.Brokers) != brokers {
		return fmt.Errorf("the cluster has %d brokers of %d", len(metadata.Brokers), brokers)
	}
	metadata.Topics.EachPartition(func(p kadm.PartitionDetail) {
		if len(p.ISR) != brokers {
			err = fmt.Errorf("topic %q, partition %d has the in-sync replicas %v", p.Topic, p.Partition, p.ISR)
		}
	})
	return err
}

// close ends the brokers and deletes their data.
func (c *cluster) close(keepLogs bool) {
	c.cancel()
	<-c.restarted
	if c.client != nil {
		c.client.Close()
	}
	for node := 1; keepLogs && node <= brokers; node++ {
		for _, log := range []string{"earlier.log", "server.log"} {
			from := filepath.Join(c.dir, "kafka", fmt.Sprintf("node-%d", node), log)
			_ = os.Rename(from, filepath.Join(c.dir, fmt.Sprintf("broker-%d-%s", node, log))) // not every broker has both
		}
	}
	c.watchdog.Release()
}
