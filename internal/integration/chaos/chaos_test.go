//go:build unix

package chaos

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	// The replicas are built at run time. Without this import, the test cache
	// would not notice a change to the library.
	_ "github.com/millrace/millrace/framework"
	"github.com/millrace/millrace/internal/kafkatest"
	"github.com/millrace/millrace/internal/soak/rig"
)

const replicas = 3

func TestEachURLCountsExactlyUnderFaults(t *testing.T) {
	program, err := rig.Build(t.Context(), t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	for standbys := range 2 {
		t.Run(fmt.Sprintf("standbys=%d", standbys), func(t *testing.T) {
			t.Parallel()
			s := newScenario(t, program, standbys)
			s.step("start", s.startAll)
			s.step("SIGSTOP past the timeout", s.freeze)
			s.step("SIGKILL, disk kept", func() { s.kill(1, false) })
			s.step("SIGKILL, disk deleted", func() { s.kill(2, true) })
			for slot := range replicas {
				s.step(fmt.Sprintf("SIGTERM replica %d", slot), func() { s.restart(slot) })
			}
			s.step("SIGKILL all at once", s.killAll)
			s.doing = "verify"
			result, err := s.Finish()
			s.must(err)
			t.Logf("%d records of %d URLs are exact", result.Records, result.URLs)
		})
	}
}

type scenario struct {
	*rig.Rig
	t *testing.T
	// link carries the traffic of replica 0's first process.
	link  *link
	doing string
}

func newScenario(t *testing.T, program string, standbys int) *scenario {
	c := kafkatest.New(t)
	s := &scenario{t: t, link: newLink(t, c.Brokers[0]), doing: "set up"}
	var err error
	s.Rig, err = rig.New(t.Context(), rig.Config{
		Program: program, Dir: t.TempDir(), Brokers: c.Brokers, Job: c.Name("job"),
		SessionTimeout: 2 * time.Second, Standbys: standbys, Rate: 1000, Seed: 1, Patience: kafkatest.Timeout,
	})
	s.must(err)
	t.Cleanup(func() {
		s.Close()
		for slot := range replicas {
			if log, err := os.ReadFile(s.LogPath(slot)); err == nil && t.Failed() {
				lines := strings.SplitAfter(string(log), "\n")
				t.Logf("the end of replica %d's log:\n%s", slot, strings.Join(lines[max(len(lines)-40, 0):], ""))
			}
		}
	})
	return s
}

func (s *scenario) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatalf("%s: %v", s.doing, err)
	}
}

// step ends with all replicas at work, so the next fault hits one that has tasks.
func (s *scenario) step(name string, fault func()) {
	s.t.Helper()
	s.doing = name
	began := time.Now()
	fault()
	s.must(s.CatchUp())
	s.must(s.Settle())
	s.must(s.CatchUp())
	s.t.Logf("%s: %v", name, time.Since(began).Round(time.Millisecond))
}

func (s *scenario) startAll() {
	s.must(s.StartVia(0, s.link.address))
	s.must(s.Start(1))
	s.must(s.Start(2))
}

// freeze makes replica 0 a zombie. Left alone, its first heartbeat would tell
// it so before it could commit. The link withholds that news, which leaves the
// broker's check of the offset commit as the only guard.
func (s *scenario) freeze() {
	s.must(s.Freeze(0))
	release := s.link.holdGroupRequests()
	defer release()
	s.must(s.Settle())
	s.must(s.CatchUp())

	before := s.link.verdicts.Load()
	s.must(s.Thaw(0))
	s.must(s.Await(func(context.Context) error {
		// One of them may answer a commit that was sent before the freeze.
		if s.link.verdicts.Load() < before+2 {
			return errors.New("the zombie has not tried to commit")
		}
		return nil
	}))
}

func (s *scenario) kill(slot int, deleteDisk bool) {
	s.must(s.Kill(slot))
	if deleteDisk {
		s.must(s.DeleteDisk(slot))
	}
	s.must(s.Start(slot))
}

func (s *scenario) restart(slot int) {
	s.must(s.Terminate(slot))
	s.must(s.Start(slot))
}

// killAll leaves no survivor to clean up after the dead.
func (s *scenario) killAll() {
	for slot := range replicas {
		s.must(s.Kill(slot))
	}
	s.must(s.DeleteDisk(0))
	for slot := range replicas {
		s.must(s.Start(slot))
	}
}
