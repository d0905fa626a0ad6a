package replica

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// monitor is what a replica shows of itself over HTTP.
type monitor struct {
	registry *prometheus.Registry
	ready    atomic.Bool
	// passedOver counts the bad records that were skipped or dead-lettered.
	passedOver atomic.Int64

	in, out, skipped, deadLetters  prometheus.Counter
	checkpointFailures, restarts   prometheus.Counter
	restoredRecords, restoredBytes prometheus.Counter
	checkpointDuration             prometheus.Histogram
}

func newMonitor() *monitor {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	factory := promauto.With(registry)
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Namespace: "millrace", Name: name, Help: help})
	}
	return &monitor{
		registry:           registry,
		in:                 counter("records_in_total", "Records read from sources and shuffles, counted when they commit."),
		out:                counter("records_out_total", "Records written to sinks, counted when they commit."),
		skipped:            counter("records_skipped_total", "Bad records that were skipped."),
		deadLetters:        counter("dead_letters_total", "Bad records that were sent to the dead-letter topic."),
		checkpointFailures: counter("checkpoint_failures_total", "Checkpoints that did not commit, or whose outcome was unknown."),
		restarts:           counter("restarts_total", "Restarts of the replica after a failure."),
		restoredRecords:    counter("restored_records_total", "Changelog records replayed by restores and standbys."),
		restoredBytes:      counter("restored_bytes_total", "Changelog bytes replayed by restores and standbys."),
		checkpointDuration: factory.NewHistogram(prometheus.HistogramOpts{
			Namespace: "millrace", Name: "checkpoint_duration_seconds", Help: "Time taken by checkpoints that committed.",
		}),
	}
}

func (m *monitor) setReady(ready bool) { m.ready.Store(ready) }

func (m *monitor) checkpointed(took time.Duration, batch []*submission) {
	m.checkpointDuration.Observe(took.Seconds())
	for _, s := range batch {
		for _, e := range s.epochs {
			m.passedOver.Add(e.Stats.Skipped + e.Stats.DeadLetters)
			m.in.Add(float64(e.Stats.In))
			m.out.Add(float64(e.Stats.Out))
			m.skipped.Add(float64(e.Stats.Skipped))
			m.deadLetters.Add(float64(e.Stats.DeadLetters))
		}
	}
}

func (m *monitor) serve(address string, log *slog.Logger) (stop func(), err error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("cannot serve HTTP on %s: choose another address with --http, or port 0 for any free one: %w", address, err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !m.ready.Load() {
			http.Error(w, "joining the group, restoring or stopping", http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ok\n")
	})
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 16 << 10}
	log.Info("serving HTTP", "address", listener.Addr().String())
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the HTTP server stopped", "error", err)
		}
	}()
	return func() { _ = server.Close() }, nil
}
