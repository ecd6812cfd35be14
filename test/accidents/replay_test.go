//go:build linux

package accidents_test

import (
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster"
)

func TestStartTellsNoOldEvents(t *testing.T) {
	s := newSite(t, "off")
	s.Start()
	s.allSign()
	s.blackOut()
	s.Start()
	s.allSign()
	s.stop(2)
	s.cutPower(2)
	s.Start(2)
	s.Converge()
	s.member("clients", "--add-writer", cluster.PeerID(cluster.PublicKey(cluster.NewKey())).String()).Succeed()
	s.Converge()
	s.stop(1, 2, 3)
	s.Start()
	s.Converge()

	for _, n := range s.Nodes {
		for _, event := range []string{"restarted after a blackout", "has rejoined", "roster version 1 holds"} {
			if told := strings.Count(n.Log(), event); told != 1 {
				t.Errorf("member %d has logged %q %d times", n.Number, event, told)
			}
		}
		if s.Monitor(n.Number).Value(t, "pawl_ordered_messages_total") != 0 {
			t.Errorf("member %d counts replayed entries as newly ordered", n.Number)
		}
	}
}

func TestStatusAsksForTheFewestMembers(t *testing.T) {
	s := newSite(t, "off")
	needsOne := func() {
		t.Helper()
		if text := s.status(); !strings.Contains(text, "It needs 1 more working member.") {
			t.Errorf("one member would do, and status says:\n%s", text)
		}
	}
	s.Start()
	s.allSign()
	s.stop(2, 3)
	s.awaitReason("it has links to 0 other members", 1)
	needsOne()

	s.cutPower(2)
	s.Start(2)
	s.awaitReason("too few linked members can sign: start member 3; if", 1, 2)
	needsOne()
	s.Start(3)
	s.allSign()

	// The other way that status names, for a member that is gone.
	s.stop(2, 3)
	s.cutPower(2)
	s.Start(2)
	s.follow("pawl member restart 3", 1, 2)
	s.order(1)
}
