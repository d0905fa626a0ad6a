// Command bench measures Millrace beside other engines on Apache Kafka. See
// README.md for the method.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
)

const usage = `usage: go run ./bench [flags] workload...

workloads:
  count     a keyed count with an output per record
  bigstate  read-modify-write on state far larger than its memory budget
  restore   rebuilding that state from the changelog; name both to load it once
  failover  the longest output pause through scaling and crashes

flags:
`

var workloadNames = []string{"count", "bigstate", "restore", "failover"}

type options struct {
	workloads, engines  []string
	json, quick         bool
	verbose             bool
	brokers, profileDir string
	port, runs          int
	records, keys       int
	streamsSettings     []string
}

func main() {
	log.SetFlags(log.Ltime)
	opts, err := parseOptions(os.Args[1:])
	if errors.Is(err, flag.ErrHelp) {
		return
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "bench: %v; see go run ./bench --help\n", err)
		os.Exit(2)
	}
	if err := run(opts); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseOptions(args []string) (options, error) {
	var o options
	f := flag.NewFlagSet("bench", flag.ContinueOnError)
	f.BoolVar(&o.json, "json", false, "print a JSON line per result instead of a table")
	f.BoolVar(&o.quick, "quick", false, "run small, to try the harness; the figures mean little")
	f.BoolVar(&o.verbose, "verbose", false, "show the engines' logs")
	f.StringVar(&o.brokers, "brokers", "", "use this cluster instead of starting one")
	f.IntVar(&o.port, "port", 19492, "port of the broker that is started; it takes the next one too")
	engines := f.String("engines", strings.Join(engineNames, ","), "engines to run, in this order")
	f.IntVar(&o.runs, "runs", 1, "run everything this many times and report medians")
	f.IntVar(&o.records, "records", 0, "records per timed phase; in failover, per second (default by workload)")
	f.IntVar(&o.keys, "keys", 0, "distinct keys (default by workload)")
	f.StringVar(&o.profileDir, "profile", "", "write CPU and heap profiles of the Go engines to this `directory`")
	f.Func("streams-set", "override a Kafka Streams setting, as `name=value`; may be repeated", func(s string) error {
		if strings.Index(s, "=") < 1 || strings.HasPrefix(s, "-") {
			return errors.New("want name=value")
		}
		o.streamsSettings = append(o.streamsSettings, s)
		return nil
	})

	f.SetOutput(io.Discard)
	for { // flags may follow a workload
		if err := f.Parse(args); err != nil {
			if errors.Is(err, flag.ErrHelp) {
				fmt.Print(usage)
				f.SetOutput(os.Stdout)
				f.PrintDefaults()
			}
			return o, err
		}
		if f.NArg() == 0 {
			break
		}
		o.workloads, args = append(o.workloads, f.Arg(0)), f.Args()[1:]
	}
	o.engines = strings.Split(*engines, ",")
	return o, o.validate()
}

func (o options) validate() error {
	const least, most = 1000, 1_000_000_000
	switch {
	case o.runs < 1:
		return errors.New("--runs must be at least 1")
	case o.records != 0 && (o.records < least || o.records > most), o.keys != 0 && (o.keys < least || o.keys > most):
		return fmt.Errorf("--records and --keys must be from %d to %d", least, most)
	case len(o.workloads) == 0:
		return fmt.Errorf("name a workload: %s", strings.Join(workloadNames, ", "))
	}
	for _, w := range o.workloads {
		if !slices.Contains(workloadNames, w) {
			return fmt.Errorf("no workload %q; there are %s", w, strings.Join(workloadNames, ", "))
		}
		if w != "count" && len(stateful(o.engines)) == 0 {
			return fmt.Errorf("%s needs an engine that keeps state, and copy keeps none", w)
		}
	}
	for i, e := range o.engines {
		if !slices.Contains(engineNames, e) || slices.Index(o.engines, e) != i {
			return fmt.Errorf("engine %q is unknown or repeated; there are %s", e, strings.Join(engineNames, ", "))
		}
	}
	return nil
}

func (o options) wants(workload string) bool { return slices.Contains(o.workloads, workload) }

// size returns the value of a flag if it was given, or else a default.
func (o options) size(given, full, quick int) int {
	if o.quick {
		full = quick
	}
	return cmp.Or(given, full)
}

func run(opts options) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	h, err := newHarness(ctx, opts)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, h.close()) }()

	for _, w := range []struct {
		wanted bool
		run    func(context.Context) ([]result, error)
	}{
		{opts.wants("count"), h.count},
		{opts.wants("bigstate") || opts.wants("restore"), h.bigState},
		{opts.wants("failover"), h.failover},
	} {
		if !w.wanted {
			continue
		}
		results, err := w.run(ctx)
		if err != nil {
			return err
		}
		write := writeTable
		if opts.json {
			write = writeJSON
		}
		if err := write(os.Stdout, medians(results)); err != nil {
			return err
		}
	}
	return nil
}
