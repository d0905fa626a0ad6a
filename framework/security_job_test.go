package framework

import (
	"crypto/tls"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/devkafka"
	"github.com/millrace/millrace/kafkasink"
	"github.com/millrace/millrace/kafkasource"
)

// A job has several clients, and each must carry the credentials.
func TestJobOverMutualTLSAndSASL(t *testing.T) {
	const password = "hunter2"
	server, client := newSelfSignedIdentity(t), newSelfSignedIdentity(t)
	broker := startSecuredBroker(t, kfake.SeedTopics(1, "in", "out"),
		kfake.TLS(&tls.Config{Certificates: server.certificates, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: client.pool}),
		kfake.EnableSASL(), kfake.Superuser("SCRAM-SHA-512", "user", password))
	var log strings.Builder
	cfg := Config{
		Brokers: broker.ListenAddrs(), StateDir: t.TempDir(), KeyGroups: 1, Bounded: true,
		TLS:    TLSConfig{CAFile: server.certFile, CertFile: client.certFile, KeyFile: client.keyFile},
		SASL:   SASLConfig{Mechanism: SASLScramSHA512, User: "user", Password: NewSecret(password)},
		Logger: slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug})),
	}
	opts, err := cfg.connectionOptions()
	if err != nil {
		t.Fatal(err)
	}
	topics, err := devkafka.Connect(cfg.Brokers, opts...)
	if err != nil {
		t.Fatal(err)
	}
	defer topics.Close()
	if err := topics.ProduceRecords(t.Context(), &kgo.Record{Topic: "in", Value: []byte("a")}); err != nil {
		t.Fatal(err)
	}

	job := NewJob("secured")
	words := KeyBy(From(job, "words", kafkasource.New("in", codec.String())), "by-word", func(s string) string { return s })
	Reduce(words, "join", func(a, b string) string { return a + b }).To(kafkasink.New("out", codec.String()))
	if err := job.Run(t.Context(), cfg); err != nil {
		t.Fatal(err)
	}
	if records, err := topics.Read(t.Context(), "out"); err != nil || len(records) != 1 {
		t.Errorf("read %d records, %v; want 1", len(records), err)
	}

	cfg.SASL.Password, cfg.ConnectTimeout = NewSecret(password+"-wrong"), 500*time.Millisecond
	err = job.Run(t.Context(), cfg)
	if err == nil || !strings.Contains(err.Error(), "SASL") {
		t.Fatalf("a wrong password gave %v, want an error about SASL", err)
	}
	t.Log(err)
	if shown := log.String() + err.Error(); strings.Contains(shown, password) {
		t.Errorf("the password shows in:\n%s", shown)
	}
}
