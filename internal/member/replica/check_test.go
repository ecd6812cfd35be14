package replica

import (
	"errors"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/kv"
	"github.com/pawl-bft/pawl/internal/member/membership"
	"github.com/pawl-bft/pawl/internal/member/store"
)

func (c *rig) flipByte(member int, name string, offset int64) {
	f, err := c.hosts[member].folder.Open(name)
	c.must(err)
	b := make([]byte, 1)
	_, err = f.ReadAt(b, offset)
	c.must(err)
	_, err = f.WriteAt([]byte{^b[0]}, offset)
	c.must(errors.Join(err, f.Close()))
}

func TestMembershipFileHasASpareCopy(t *testing.T) {
	c := runningRig(t, noJournals)
	c.waive(1, 3, 1)
	c.stop(1)
	one := c.hosts[1]
	c.flipByte(1, membership.File, 20)
	if damage, _, err := Check(one.folder); err != nil || len(damage) != 1 || damage[0].File != membership.File {
		t.Errorf("the check finds %v, %v", damage, err)
	}
	c.start(1)
	if damage, _, err := Check(one.folder); err != nil || len(damage) != 0 || one.Status().Waiver == nil {
		t.Errorf("after a start the check finds %v, %v; the waiver is %v", damage, err, one.Status().Waiver)
	}
}

func TestMembershipFileWithoutASoundCopyCanBeRemoved(t *testing.T) {
	c := runningRig(t, noJournals)
	c.powerCut(1, 2, 3)
	c.start(1, 2, 3)
	c.mustOrder(1)
	c.stop(1)
	one := c.hosts[1]
	f, err := one.folder.Open(membership.File)
	c.must(err)
	c.must(errors.Join(f.Truncate(30), f.Close()))
	cfg := c.base
	cfg.Member, cfg.Application = 1, kv.New()
	if _, err := Open(one.folder, cfg, c.now); !errors.As(err, new(*store.DamageError)) || !strings.Contains(err.Error(), "remove it while the other members are ordering") {
		t.Fatalf("opening gives %v", err)
	}
	c.must(one.folder.Remove(membership.File))
	c.start(1)
	c.mustOrder(1)
}
