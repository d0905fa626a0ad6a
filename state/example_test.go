package state_test

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/framework"
	"github.com/millrace/millrace/kafkasource"
	"github.com/millrace/millrace/state"
	"github.com/millrace/millrace/streamtest"
)

// run starts a job that calls f for each value, all under one key.
func run(f func(ctx *framework.Context[string, string], v string) error, states ...state.Descriptor) (*streamtest.Driver, streamtest.InputTopic[string]) {
	job := framework.NewJob("example")
	in := framework.FromKeyed(job, "in", kafkasource.New("in", codec.String()), codec.String())
	framework.Process(in, "example", f, states...)
	d := streamtest.New(nil, job)
	return d, streamtest.Input(d, "in", codec.String()).WithKey("key")
}

func ExampleValue() {
	last := state.Value[string]("last")
	_, in := run(func(ctx *framework.Context[string, string], v string) error {
		if previous, ok := last.Lookup(ctx); ok && previous != v {
			fmt.Println(previous, "->", v)
		}
		last.Set(ctx, v)
		return nil
	}, last)

	in.Pipe("off", "off", "on")
	// Output: off -> on
}

func ExampleList() {
	basket := state.List[string]("basket")
	_, in := run(func(ctx *framework.Context[string, string], item string) error {
		if item != "checkout" {
			basket.Add(ctx, item)
			return nil
		}
		fmt.Println(slices.Collect(basket.All(ctx)))
		basket.Clear(ctx)
		return nil
	}, basket)

	in.Pipe("tea", "milk", "checkout", "bread", "checkout")
	// Output:
	// [tea milk]
	// [bread]
}

func ExampleMap() {
	counts := state.Map[string, int]("counts")
	_, in := run(func(ctx *framework.Context[string, string], word string) error {
		counts.Set(ctx, word, counts.Get(ctx, word)+1)
		fmt.Println(maps.Collect(counts.All(ctx)))
		return nil
	}, counts)

	in.Pipe("b", "a", "b")
	// Output:
	// map[b:1]
	// map[a:1 b:1]
	// map[a:1 b:2]
}

func ExampleReducing() {
	longest := state.Reducing("longest", func(sofar, next int) int { return max(sofar, next) })
	_, in := run(func(ctx *framework.Context[string, string], word string) error {
		fmt.Print(longest.Add(ctx, len(word)), " ")
		return nil
	}, longest)

	in.Pipe("mill", "by", "stream")
	// Output: 4 4 6
}

func ExampleAggregating() {
	type total struct{ Letters, Words float64 }
	mean := state.Aggregating("mean", state.Aggregator[string, total, float64]{
		Add:    func(t total, word string) total { return total{t.Letters + float64(len(word)), t.Words + 1} },
		Result: func(t total) float64 { return t.Letters / t.Words },
	})
	_, in := run(func(ctx *framework.Context[string, string], word string) error {
		fmt.Print(mean.Add(ctx, word), " ")
		return nil
	}, mean)

	in.Pipe("mill", "a")
	// Output: 4 2.5
}

// Drop the ids that were seen within the last hour.
func ExampleTTL() {
	seen := state.Map[string, bool]("seen").WithTTL(state.TTL{After: time.Hour})
	d, in := run(func(ctx *framework.Context[string, string], id string) error {
		if !seen.Contains(ctx, id) {
			seen.Set(ctx, id, true)
			fmt.Println(ctx.Now().UTC().Format("15:04"), id)
		}
		return nil
	}, seen)

	for range 3 {
		in.Pipe("a")
		d.Advance(40 * time.Minute)
	}
	// Output:
	// 00:00 a
	// 01:20 a
}
