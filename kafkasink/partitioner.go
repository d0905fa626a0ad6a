package kafkasink

import (
	"encoding/binary"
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
	return kgo.KafkaHasher(murmur2)(key, partitions)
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

// murmur2 is 32-bit MurmurHash2 with Kafka's seed. franz-go offers its own only
// through a stateful partitioner, which allocates.
func murmur2(key []byte) uint32 {
	const seed, multiplier = 0x9747b28c, 0x5bd1e995
	hash := seed ^ uint32(len(key))
	for ; len(key) >= 4; key = key[4:] {
		word := binary.LittleEndian.Uint32(key) * multiplier
		hash = hash*multiplier ^ (word^word>>24)*multiplier
	}
	if len(key) > 0 {
		for i, b := range key {
			hash ^= uint32(b) << (8 * i)
		}
		hash *= multiplier
	}
	hash = (hash ^ hash>>13) * multiplier
	return hash ^ hash>>15
}
