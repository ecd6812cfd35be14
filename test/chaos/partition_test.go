//go:build linux

package chaos

import (
	"slices"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const healingBound = 5 * time.Second

// awaitCut waits until both members have given up their link.
func (s *stage) awaitCut(a, b int) {
	s.t.Helper()
	require.Eventually(s.t, "the link to be dropped", func() bool {
		return !slices.Contains(s.StatusOf(a).Linked, b) && !slices.Contains(s.StatusOf(b).Linked, a)
	})
}

// heal ends the partition. It has healed once all links are up, every member has
// caught up, and clients are answered.
func (s *stage) heal(partition string) {
	s.t.Helper()
	start := time.Now()
	s.Network.Heal()
	s.Converge()
	s.progress()
	took := time.Since(start).Round(time.Millisecond)
	s.t.Logf("%s: healed in %s", partition, took)
	if longForm() && took > healingBound {
		s.t.Errorf("%s: healing took over %s", partition, healingBound)
	}
}

func TestPartitionOfAMinority(t *testing.T) {
	t.Parallel()
	s := begin(t, harness.New(t, harness.Options{Namespaces: true}), light)

	s.Network.Drop(1, 2)
	s.awaitCut(1, 2)
	s.endure(pick(0, 5*time.Second))
	s.heal("one link, one way")

	s.Network.Drop(1, 3)
	s.Network.Drop(2, 3)
	s.awaitCut(2, 3)
	s.endure(pick(0, 5*time.Second))
	s.heal("a member that hears nobody")

	// The long form outlasts TCP's early retries, and libp2p's timeouts of 30 s.
	s.Network.Isolate(1)
	s.awaitCut(1, 2)
	s.endure(pick(0, 45*time.Second))
	s.heal("a member cut off")
	s.relyOn(1)
	s.finish()
}

func TestPartitionOfAll(t *testing.T) {
	t.Parallel()
	s := begin(t, harness.New(t, harness.Options{Namespaces: true}), light)
	s.Network.Isolate(1)
	s.Network.Isolate(2)
	sent := s.stream.sent.Load()
	s.awaitCut(1, 2)
	time.Sleep(pick(0, 40*time.Second)) // the length of the fault
	if acknowledged := s.stream.acknowledged.Load(); acknowledged > sent {
		t.Errorf("members that cannot reach each other acknowledged %d new messages", acknowledged-sent)
	}
	s.heal("every member alone")
	s.finish()
}
