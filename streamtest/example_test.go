package streamtest_test

import (
	"fmt"
	"time"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/framework"
	"github.com/millrace/millrace/kafkasink"
	"github.com/millrace/millrace/kafkasource"
	"github.com/millrace/millrace/state"
	"github.com/millrace/millrace/streamtest"
)

var views = state.Value[int]("views")

// newJob reports a page's views a minute after the first.
func newJob() *framework.Job {
	job := framework.NewJob("views")
	pages := framework.From(job, "pages", kafkasource.New("pages", codec.String()))
	byPage := framework.KeyBy(pages, "by-page", func(page string) string { return page })
	framework.Process(byPage, "count", func(ctx *framework.Context[string, string], _ string) error {
		if views.Get(ctx) == 0 {
			ctx.SetTimer(ctx.Now().Add(time.Minute))
		}
		views.Set(ctx, views.Get(ctx)+1)
		return nil
	}, views).OnTimer(func(ctx *framework.Context[string, string], _ framework.Timer) error {
		ctx.Emit(fmt.Sprint(ctx.Key(), "=", views.Get(ctx)))
		views.Clear(ctx)
		return nil
	}).To(kafkasink.New("reports", codec.String()))
	return job
}

func Example() {
	d := streamtest.New(nil, newJob()) // in a test, pass t
	in := streamtest.Input(d, "pages", codec.String())
	out := streamtest.Output(d, "reports", codec.String())

	in.Pipe("/a", "/a")
	d.Advance(10 * time.Second)
	in.Pipe("/b")
	fmt.Println(streamtest.State(d, "count", "/a", views.Get), out.Values())

	d.Advance(time.Minute)
	fmt.Println(streamtest.State(d, "count", "/a", views.Get), out.Values())
	// Output:
	// 2 []
	// 0 [/a=2 /b=1]
}

func ExampleDriver_Crash() {
	d := streamtest.New(nil, newJob())
	in := streamtest.Input(d, "pages", codec.String())
	out := streamtest.Output(d, "reports", codec.String())

	in.Pipe("/a")
	d.HoldCheckpoints()
	in.Pipe("/a")
	d.Crash() // the second view is lost,
	d.Restore()
	d.ResumeCheckpoints() // and read again

	d.Advance(time.Minute)
	fmt.Println(out.Values())
	// Output: [/a=2]
}

func ExampleDriver_DeadLetters() {
	d := streamtest.Config{OnError: framework.DeadLetter}.New(nil, newJob())
	streamtest.Input(d, "pages", codec.String()).WithPartition(2).PipeRaw(nil)
	for _, letter := range d.DeadLetters() {
		fmt.Println(letter.Origin, letter.Cause)
	}
	// Output: {pages 2 0} decoding: the value is null (a tombstone): wrap the codec in codec.Nullable to read those
}
