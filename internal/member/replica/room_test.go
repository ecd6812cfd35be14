package replica

import (
	"errors"
	"testing"
	"time"
)

func TestWritesStopWhenNoQuorumHasRoom(t *testing.T) {
	c := runningRig(t, noJournals)
	refuses := func(member int) bool {
		_, err := c.hosts[member].Submit(c.batch(10))
		return errors.Is(err, ErrDiskFull)
	}
	setFull := func(member int, full bool) {
		c.hosts[member].SetDiskFull(full)
		c.step(member)
		c.run(time.Second)
	}
	// A single member's word, which may be a lie, stops nobody else.
	setFull(3, true)
	c.mustOrder(1)
	setFull(2, true)
	if !refuses(1) || !refuses(2) || !refuses(3) {
		t.Error("a member takes a batch that only one has room for")
	}
	decided := c.hosts[2].core.Decided()
	_, err := c.hosts[2].Barrier()
	c.must(err)
	c.step(2)
	c.until("the barrier is ordered", func() bool { return c.hosts[2].core.Decided() > decided })
	setFull(2, false)
	c.mustOrder(1)
}
