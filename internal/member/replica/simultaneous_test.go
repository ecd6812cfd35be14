package replica

import (
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestTheSecondOfTwoSimultaneousChangesCanBeMadeAgain(t *testing.T) {
	c := runningRig(t, journals)
	removal := roster.Change{Op: roster.Remove, Member: roster.Member{Number: 3}}
	first := c.signedBatch(adminKey, atomicbcast.Change, c.approved(roster.Change{Op: roster.SetKeys}).Bytes())
	second := c.signedBatch(adminKey, atomicbcast.Change, c.approved(removal).Bytes())
	c.submit(1, first)
	c.submit(1, second)
	c.run(2 * time.Second)
	result := require.Value(c.hosts[1].Result(second.Session, 0, c.hosts[1].core.Lookup(second.BatchHeader).Index))
	if !strings.Contains(string(result), "make this one again") {
		t.Fatalf("the second change has the result %q", result)
	}
	if got := c.outcome(c.approved(removal)); got != "" {
		t.Fatal(got)
	}
	if now := c.hosts[2].Roster(); now.Version != 2 || len(now.Members) != 2 {
		t.Errorf("roster version %d has %d members", now.Version, len(now.Members))
	}
}
