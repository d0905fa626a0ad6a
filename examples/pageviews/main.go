// Pageviews counts requests per URL, exactly once.
//
// Each input value is an access-log line, or a JSON object with a string "url".
// For each it writes the URL as key, and {"url":"/api/a","count":2} as value.
//
//	go run ./examples/pageviews
//	go run ./examples/pageviews --file access.log
//	go run ./examples/pageviews --brokers localhost:9092 --in access-log --out pageviews
package main

import (
	_ "embed"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/examples/internal/demo"
	"github.com/millrace/millrace/framework"
	"github.com/millrace/millrace/kafkasink"
	"github.com/millrace/millrace/kafkasource"
	"github.com/millrace/millrace/state"
)

// Hit is one request.
type Hit struct {
	URL string `json:"url"`
}

// Count is how many requests a URL has had so far.
type Count struct {
	URL   string `json:"url"`
	Count int64  `json:"count"`
}

func newJob(in, out string) *framework.Job {
	job := framework.NewJob("pageviews")
	hits := framework.From(job, "hits", kafkasource.New(in, hitCodec()))
	byURL := framework.KeyBy(hits, "by-url", func(h Hit) string { return h.URL })

	views := state.Value[int64]("views")
	counts := framework.Process(byURL, "count", func(ctx *framework.Context[string, Count], h Hit) error {
		n := views.Get(ctx) + 1
		views.Set(ctx, n)
		ctx.Emit(Count{URL: h.URL, Count: n})
		return nil
	}, views)

	counts.To(kafkasink.New(out, codec.JSON[Count]()))
	return job
}

//go:embed sample.txt
var sample string

var example = demo.Example{Name: "pageviews", In: "access-log", Out: "pageviews", Sample: sample, Job: newJob}

func main() { example.Main() }
