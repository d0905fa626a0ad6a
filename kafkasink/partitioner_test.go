package kafkasink_test

import (
	"math"
	"strings"
	"testing"

	"github.com/millrace/millrace/kafkasink"
)

// placement is a key's partition for each of partitionCounts.
type placement [3]int

var partitionCounts = [3]int{8, 100, math.MaxInt32}

// Recorded from the clients themselves: kafka-clients 4.4.0
// (BuiltInPartitioner.partitionForKey), librdkafka 2.16.0
// (rd_kafka_msg_partitioner_consistent_random, and _consistent for the empty
// key) and sarama 1.62.0 (NewConfig().Producer.Partitioner).
var placements = []struct {
	key                      string
	java, librdkafka, sarama placement
}{
	{"", placement{1, 81, 275646681}, placement{0, 0, 0}, placement{3, 35, 2128831035}},
	{"a", placement{4, 24, 584102524}, placement{3, 7, 1756872260}, placement{4, 76, 468965076}},
	{"ab", placement{2, 34, 316155434}, placement{5, 85, 511920238}, placement{2, 46, 1294271946}},
	{"abc", placement{3, 7, 479470107}, placement{2, 78, 891568578}, placement{3, 31, 440920331}},
	{"abcd", placement{4, 0, 823834100}, placement{1, 69, 1837288722}, placement{3, 63, 835421763}},
	{"abcde", placement{5, 41, 461995741}, placement{5, 85, 92788838}, placement{0, 36, 1956368136}},
	{"/api/a", placement{3, 87, 1753456587}, placement{5, 69, 1744466222}, placement{6, 94, 1258469894}},
	{"user-42", placement{4, 60, 1459644460}, placement{3, 35, 2097592435}, placement{3, 99, 39875499}},
	{"order-1234567890", placement{7, 31, 1582708431}, placement{2, 82, 864663682}, placement{1, 21, 211465121}},
	{"ключ-日本", placement{1, 41, 1600124241}, placement{4, 76, 1967352429}, placement{4, 76, 200080476}},
	{"\x00", placement{4, 88, 375494588}, placement{5, 57, 1375924110}, placement{7, 51, 84696351}},
	{"\xff", placement{3, 63, 1836015963}, placement{0, 80, 2130706433}, placement{6, 6, 2047574606}},
	{"\x80\xfe", placement{2, 18, 1316928818}, placement{7, 67, 543118767}, placement{5, 49, 768015949}},
	{"\xff\xfe\xfd", placement{4, 92, 998637092}, placement{5, 61, 149598061}, placement{1, 41, 1922968041}},
	{"\xff\xff\xff\xff", placement{5, 29, 644171429}, placement{7, 95, 1}, placement{7, 55, 485093455}},
	{"\x00\x00\x00\x00\x00\x00\x00\x2a", placement{0, 52, 506863552}, placement{7, 71, 1050220224}, placement{1, 81, 2115942281}},
	{"\x81\x92\xa3\xb4\xc5\xd6\xe7", placement{7, 47, 744542247}, placement{2, 90, 945615890}, placement{7, 35, 1424612935}},
	{strings.Repeat("0123456789", 7), placement{5, 77, 844030277}, placement{1, 49, 1851009249}, placement{6, 82, 1655949382}},
}

var partitioners = map[string]kafkasink.Partitioner{
	"Java":       kafkasink.Java,
	"Librdkafka": kafkasink.Librdkafka,
	"Sarama":     kafkasink.Sarama,
}

func TestPartitionersMatchTheirClients(t *testing.T) {
	for _, p := range placements {
		for name, want := range map[string]placement{"Java": p.java, "Librdkafka": p.librdkafka, "Sarama": p.sarama} {
			for i, n := range partitionCounts {
				if got := partitioners[name]([]byte(p.key), n); got != want[i] {
					t.Errorf("%s(%q, %d) = %d, want %d", name, p.key, n, got, want[i])
				}
			}
		}
	}
}

func TestPartitionersDoNotAllocate(t *testing.T) {
	key := []byte("order-1234567890")
	for name, partition := range partitioners {
		if allocs := testing.AllocsPerRun(100, func() { partition(key, 12) }); allocs != 0 {
			t.Errorf("%s allocates %v times per key", name, allocs)
		}
	}
}

func BenchmarkPartitioners(b *testing.B) {
	key := []byte("order-1234567890")
	for name, partition := range partitioners {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				partition(key, 12)
			}
		})
	}
}
