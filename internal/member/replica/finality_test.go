package replica

import (
	"crypto/ed25519"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/wormhole"
)

var seeded = wormhole.Mark{Journal: wormhole.Digest{1}}

// trio is up to three members with journals. Member 1 coordinates first.
type trio struct {
	t     *testing.T
	hosts map[int]*journaledHost
	now   time.Time
	// lost, if set, says which messages do not arrive.
	lost func(from, to int, m Message) bool
}

type journaledHost struct {
	*Replica
	// synced is the folder as of the last sync.
	folder, synced *vfs.Mem
	syncs          int
	mark           wormhole.Mark
}

func (c *trio) start(member int, folder *vfs.Mem, mark wormhole.Mark) *journaledHost {
	h := &journaledHost{Replica: openFolder(c.t, member, folder, seeded), folder: folder, mark: mark}
	for number, other := range c.hosts {
		h.Connected(number)
		other.Connected(member)
	}
	c.hosts[member] = h
	return h
}

func (c *trio) stop(member int) {
	delete(c.hosts, member)
	for _, other := range c.hosts {
		other.Disconnected(member)
	}
}

func (c *trio) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *trio) submit(member int) {
	header := atomicbcast.BatchHeader{Session: atomicbcast.Session{Client: atomicbcast.ClientKey{byte(member)}}}
	b, err := atomicbcast.NewBatch([32]byte{}, header, [][]byte{nil}, func([]byte) []byte { return make([]byte, ed25519.SignatureSize) })
	c.must(err)
	_, err = c.hosts[member].Submit(b)
	c.must(err)
}

// until steps the members, a millisecond apart, until the condition holds.
func (c *trio) until(what string, holds func() bool) {
	c.t.Helper()
	for deadline := c.now.Add(time.Minute); !holds(); c.now = c.now.Add(time.Millisecond) {
		if c.now.After(deadline) {
			c.t.Fatal("waited in vain for", what)
		}
		for _, member := range slices.Sorted(maps.Keys(c.hosts)) {
			c.step(member)
		}
	}
}

func (c *trio) deliver(from, to int, e wire.Envelope) {
	m, err := c.hosts[to].Decode(e)
	if c.must(err); c.lost == nil || !c.lost(from, to, m) {
		c.hosts[to].Receive(from, m)
	}
}

func (c *trio) step(member int) {
	h := c.hosts[member]
	e, err := h.Step(c.now)
	c.must(err)
	for _, o := range e.Send {
		c.deliver(member, o.To, o.Envelope)
	}
	for _, a := range e.Serve {
		for envelope := range a.Envelopes {
			c.deliver(member, a.To, envelope)
		}
	}
	if e.Sync {
		h.Synced(h.Store().Sync())
		h.synced, h.syncs = h.folder.Clone(), h.syncs+1
	}
	if e.Mark {
		h.Marked(h.mark, nil)
	}
	if e.Sign != nil {
		h.mark.Journal = e.Sign.After.Journal.Extend(e.Sign.Digest)
		h.Certified(wormhole.Certificate{ID: 1, Previous: e.Sign.After.Journal}, time.Millisecond, nil)
	}
}

// Member 2 lies: it votes, signs, and is never heard of again. Member 1 loses power
// before it has synced that vote, and member 3 has seen nothing and votes for ⊥.
func TestCheckpointHoldsThoughItsDecisionIsForgotten(t *testing.T) {
	for name, journalSurvives := range map[string]bool{"sound journal": true, "journal without its last write": false} {
		t.Run(name, func(t *testing.T) {
			c := &trio{t: t, hosts: map[int]*journaledHost{}, now: time.Unix(1, 0)}
			one, two := c.start(1, vfs.NewMem(), seeded), c.start(2, vfs.NewMem(), seeded)
			c.until("both to order", func() bool { return one.Status().State == Ordering && two.Status().State == Ordering })
			c.submit(1)
			c.until("a checkpoint", func() bool { return one.checkpoints.cosigned.Size == 1 })
			if one.syncs != 1 || two.syncs != 1 {
				t.Fatalf("the checkpoint took %d and %d syncs, want those of the drafts", one.syncs, two.syncs)
			}
			acknowledged, mark := one.checkpoints.cosigned.Root, one.mark
			if !journalSurvives {
				mark = seeded
			}

			c.stop(1)
			c.stop(2)
			three := c.start(3, vfs.NewMem(), seeded)
			c.start(2, vfs.NewMem(), seeded)
			c.until("member 3 to order", func() bool { return three.Status().State == Ordering })
			c.stop(2)
			c.submit(3)
			c.until("member 3 to vote", func() bool { return len(three.core.OwnVotes()) > 0 })
			c.stop(3)
			if three = c.start(3, three.synced, three.mark); three.Unsettled() {
				t.Fatal("a vote for ⊥ has left member 3 unsettled")
			}

			one = c.start(1, one.synced, mark)
			if one.tree().Size() != 0 || !one.Unsettled() {
				t.Fatalf("member 1 has %d entries after the power cut; unsettled: %v", one.tree().Size(), one.Unsettled())
			}
			c.until("both messages", func() bool { return three.checkpoints.cosigned.Size == 2 })
			if root, err := three.tree().RootAt(1); err != nil || root != acknowledged || one.Unsettled() {
				t.Errorf("the first entry has changed: %v, error %v; unsettled: %v", root != acknowledged, err, one.Unsettled())
			}
		})
	}
}

func TestDecisionIsSyncedWithoutAnotherDraft(t *testing.T) {
	c := &trio{t: t, hosts: map[int]*journaledHost{}, now: time.Unix(1, 0)}
	one := c.start(1, vfs.NewMem(), seeded)
	c.start(2, vfs.NewMem(), seeded)
	c.submit(1)
	c.until("a second sync", func() bool { return one.syncs == 2 })
	c.stop(1)
	if one = c.start(1, one.synced, one.mark); one.tree().Size() != 1 || one.Unsettled() {
		t.Errorf("%d entries after a power cut; unsettled: %v", one.tree().Size(), one.Unsettled())
	}
}

func TestSpareMemberSignsWhatALiarShowsToItAlone(t *testing.T) {
	c := &trio{t: t, hosts: map[int]*journaledHost{}, now: time.Unix(1, 0)}
	one := c.start(1, vfs.NewMem(), seeded)
	c.start(2, vfs.NewMem(), seeded)
	c.start(3, vfs.NewMem(), seeded)
	c.until("member 1 to order", func() bool { return one.Status().State == Ordering })
	// Reports would bring the checkpoint too, but much later.
	c.lost = func(from, to int, m Message) bool {
		return to == 1 && m.frame == nil && (from == 2 || m.header.GetCheckpoint() == nil)
	}
	c.submit(1)
	c.until("a checkpoint", func() bool { return one.checkpoints.cosigned.Size == 1 })
	if signers := one.checkpoints.cosigned.Signers; !slices.Equal(signers, []int{1, 3}) {
		t.Errorf("it was signed by %v", signers)
	}
}
