package codec_test

import (
	"fmt"
	"math"
	"strconv"

	"github.com/millrace/millrace/codec"
)

func ExampleJSON() {
	type Hit struct {
		URL string `json:"url"`
	}
	data, err := codec.JSON[Hit]().Append(nil, Hit{URL: "/home"})
	fmt.Println(string(data), err)
	// Output: {"url":"/home"} <nil>
}

// Fields can be added, removed and widened.
func ExampleDefault() {
	type Before struct {
		Count int32
		Note  string
	}
	type After struct{ Count, Sum int64 }

	stored, _ := codec.Default[Before]().Append(nil, Before{Count: 3, Note: "dropped"})
	v, err := codec.Default[After]().Decode(stored)
	fmt.Printf("%+v %v\n", v, err)
	// Output: {Count:3 Sum:0} <nil>
}

func ExampleKey() {
	type Seat struct {
		Row    string
		Number int
	}
	data, err := codec.Key[Seat]().Append(nil, Seat{"A", 7})
	fmt.Printf("%x %v\n", data, err)
	// Output: 01410000000000000007 <nil>
}

// A balance that was a float64 becomes a count of cents.
func ExampleVersioned() {
	old := codec.Default[float64]()
	cents := codec.Versioned(1, codec.Default[int64](), func(_ uint32, data []byte) (int64, error) {
		balance, err := old.Decode(data)
		return int64(math.Round(balance * 100)), err
	})

	// The job does this when it reads a value stored at version 0.
	stored, _ := old.Append(nil, 19.99)
	fmt.Println(cents.(codec.Migrating[int64]).DecodeVersion(0, stored))
	// Output: 1999 <nil>
}

func ExampleNew() {
	decimal := codec.New("decimal",
		func(dst []byte, n int64) ([]byte, error) { return strconv.AppendInt(dst, n, 10), nil },
		func(data []byte) (int64, error) { return strconv.ParseInt(string(data), 10, 64) })
	fmt.Println(decimal.Decode([]byte("42")))
	// Output: 42 <nil>
}
