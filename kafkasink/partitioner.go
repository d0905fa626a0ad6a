package kafkasink

import (
	"hash/crc32"
	"hash/fnv"

	"github.com/twmb/franz-go/pkg/kgo"
)

// Partitioner chooses a key's partition, from 0 to partitions-1. It is never
// called with a null key. Tasks share it, so it must be safe for concurrent
// use, and it must neither change nor keep key.
//
// Kafka's clients hash keys differently. Choose the Partitioner that matches
// the topic's other producers, or one key ends up in two partitions.
type Partitioner func(key []byte, partitions int) int

// Java places keys as the Java client and franz-go do (murmur2). It is the
// default.
func Java(key []byte, partitions int) int {
	if key == nil {
		key = []byte{} // franz-go would place it at random
	}
	// franz-go exposes murmur2 only through its partitioner. Written as one
	// expression it is inlined, and nothing reaches the heap.
	return kgo.StickyKeyPartitioner(nil).ForTopic("").Partition(&kgo.Record{Key: key}, partitions)
}

// Librdkafka places keys as librdkafka's default, consistent_random, does
// (CRC-32), and so as Confluent's Python, Go and .NET clients do. The one
// difference is the empty key: librdkafka places it at random, and this in
// partition 0.
func Librdkafka(key []byte, partitions int) int {
	// kgo.SaramaHasher matches librdkafka only where int has 64 bits.
	return int(int64(crc32.ChecksumIEEE(key)) % int64(partitions))
}

// Sarama places keys as sarama's default, NewHashPartitioner, does (FNV-1a).
func Sarama(key []byte, partitions int) int {
	return kgo.SaramaCompatHasher(fnv1a)(key, partitions)
}

func fnv1a(key []byte) uint32 {
	h := fnv.New32a()
	_, _ = h.Write(key) // a hash.Hash never fails
	return h.Sum32()
}
