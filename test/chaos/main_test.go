//go:build linux

// Package chaos sets faults on the built program while clients use it. Every test
// ends by checking all that the clients were told against every member's log.
package chaos

import (
	"os"
	"slices"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestMain(m *testing.M) { harness.Main(m) }

// longForm is set by `make chaos`. Faults last longer and are repeated, and times
// and memory are asserted where the short form only logs them.
func longForm() bool { return os.Getenv("PAWL_CHAOS") != "" }

func pick[T int | time.Duration](short, long T) T {
	if longForm() {
		return long
	}
	return short
}

// stage is a running cluster under load.
type stage struct {
	*harness.Cluster
	t       *testing.T
	stream  *stream
	history *history
}

// Loads, in messages a second.
const (
	light = 500
	heavy = 10_000
)

// begin starts the nodes that are down, and the load.
func begin(t *testing.T, c *harness.Cluster, rate int) *stage {
	t.Helper()
	c.Start()
	s := &stage{Cluster: c, t: t, stream: startStream(t, c.Client(), rate), history: startHistory(t, c)}
	s.progress()
	s.Converge()
	return s
}

// progress waits until a message and a command that both began after the call have
// been acknowledged.
func (s *stage) progress() time.Duration {
	s.t.Helper()
	sent, now := s.stream.sent.Load(), s.history.now()
	return require.Eventually(s.t, "the cluster to order", func() bool {
		require.NoError(s.t, s.stream.pipeline.Err())
		return s.stream.acknowledged.Load() > sent && s.history.latestAnswered.Load() > now
	})
}

// endure lets a fault last, and requires the cluster to order all the while.
func (s *stage) endure(d time.Duration) {
	s.t.Helper()
	longest := s.progress()
	for start := time.Now(); time.Since(start) < d; {
		longest = max(longest, s.progress())
	}
	s.t.Logf("the others went on for %s; the longest wait was %s", d, longest.Round(time.Millisecond))
}

// relyOn shows that a member of three has truly recovered: the cluster orders while
// another is down.
func (s *stage) relyOn(member int) {
	s.t.Helper()
	s.t.Logf("member %d caught up in %s", member, s.Converge().Round(time.Millisecond))
	other := s.Node(member%len(s.Nodes) + 1)
	other.Kill()
	s.progress()
	other.Start()
	s.Converge()
}

// finish stops the load and judges the run. Only the given members may have been
// convicted: no fault of a machine may make a member contradict itself.
func (s *stage) finish(convicts ...int) {
	s.t.Helper()
	s.progress()
	s.history.check()
	s.stream.stop()
	s.Converge()
	for _, m := range s.Status().Members {
		if !s.Node(m.Member).Up() {
			continue
		}
		if !slices.Equal(m.Convicted, convicts) {
			s.t.Errorf("member %d has convicted %v, want %v", m.Member, m.Convicted, convicts)
		}
	}
	s.stream.check(s.Cluster)
}
