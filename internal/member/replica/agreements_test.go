package replica

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

func TestAnotherProposalMakesRoomForAnAgreement(t *testing.T) {
	c := runningRig(t, journals)
	propose := func(member, name int) error {
		return c.hosts[member].Propose(atomicbcast.Topic{Protocol: atomicbcast.MR, Name: strconv.Itoa(name)}, "v")
	}
	for name := range limit.OpenAgreements {
		c.must(propose(1, name))
	}
	c.run(time.Second)
	if err := propose(1, limit.OpenAgreements); err == nil || !strings.Contains(err.Error(), "have the other operators propose in those first") {
		t.Fatalf("one agreement over the limit: %v", err)
	}
	c.must(propose(2, 0))
	c.must(propose(3, 0))
	c.until("room for the agreement", func() bool { return propose(1, limit.OpenAgreements) == nil })
}
