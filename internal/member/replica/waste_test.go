package replica

import (
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

const wasteLimit = 4 << 20

func smallWasteLimit(cfg *Config) { cfg.WasteLimit, cfg.Store.SegmentSize = wasteLimit, 1<<20 }

// storedOf sums the payloads that a member has stored of a stream.
func (c *rig) storedOf(member, stream int) (size int) {
	held := c.hosts[member].Store()
	for position := range held.LastPosition(stream) {
		f, err := held.Frame(stream, position+1)
		c.must(err)
		size += len(f.Payload)
	}
	return size
}

// padding returns frames of long votes and motions that count for nothing.
func padding() func() *atomicbcast.Payload {
	value, round := strings.Repeat("x", limit.ValueSize), uint64(0)
	return func() *atomicbcast.Payload {
		var votes []atomicbcast.Vote
		var motions []atomicbcast.Motion
		for range limit.FrameVotes {
			round++
			m := consensus.Message{Step: consensus.Step{Round: round, Phase: consensus.Phase2}, Value: value}
			votes = append(votes, atomicbcast.Vote{Message: m})
			motions = append(motions, atomicbcast.Motion{Epoch: 1 << 40, Topic: atomicbcast.Topic{Protocol: atomicbcast.MR, Name: "x"}, Message: m})
		}
		return atomicbcast.NewPayload(votes, motions, nil)
	}
}

func TestWasteIsBounded(t *testing.T) {
	kinds := map[string]func(c *rig) func() *atomicbcast.Payload{
		"padded votes": func(*rig) func() *atomicbcast.Payload { return padding() },
		"unlisted key": func(c *rig) func() *atomicbcast.Payload {
			junk := []*atomicbcast.Batch{c.signedBatch(3, atomicbcast.Plain, make([]byte, 32<<10))}
			return func() *atomicbcast.Payload { return atomicbcast.NewPayload(nil, nil, junk) }
		},
		"repeats": func(c *rig) func() *atomicbcast.Payload {
			junk := []*atomicbcast.Batch{c.batch(32 << 10)}
			return func() *atomicbcast.Payload { return atomicbcast.NewPayload(nil, nil, junk) }
		},
	}
	for name, kind := range kinds {
		t.Run(name, func(t *testing.T) {
			c := runningRig(t, journals, smallWasteLimit, func(cfg *Config) { cfg.SnapshotInterval = 256 << 10 })
			liar, next := c.seize(), kind(c)
			// Starting again must not give the liar a fresh account.
			for range 4 {
				for range 100 {
					liar.say(next(), 1, 2)
					c.run(c.pace)
				}
				c.mustOrder(1)
				c.run(time.Second)
				c.stop(1, 2)
				c.start(1, 2)
				liar.repeat(1, 2)
			}
			// Beside the limit, the bound allows for one frame and for what was ordered.
			if stored := c.storedOf(1, 3); stored > wasteLimit+256<<10 {
				t.Errorf("member 1 has stored %d bytes of the liar's, with a limit of %d", stored, wasteLimit)
			}
			if one := c.hosts[1]; !one.noted("pawl member remove 3") || one.noted("pawl member remove 2") {
				t.Errorf("the alarm should name member 3 alone: %v", one.events)
			}
			removal := c.approved(roster.Change{Op: roster.Remove, Member: roster.Member{Number: 3}})
			c.submit(1, c.signedBatch(adminKey, atomicbcast.Change, removal.Bytes()))
			c.until("the advised removal", func() bool {
				return len(c.hosts[1].Roster().Members) == 2 && c.hosts[1].ordering() && c.hosts[2].ordering()
			})
			c.mustOrder(1)
		})
	}
}

func TestPaddedVotesStayInsideTheWindow(t *testing.T) {
	const window = 1 << 20
	c := runningRig(t, journals, func(cfg *Config) { cfg.Window.Weight = window })
	liar, next := c.seize(), padding()
	for range 100 {
		liar.say(next(), 1, 2)
		c.run(c.pace)
	}
	if stored := c.storedOf(1, 3); stored > window || stored < window/2 {
		t.Errorf("member 1 has stored %d bytes of unordered votes, with a window of %d", stored, window)
	}
	c.mustOrder(1)
}

// A liar with a writer's key hands each batch to member 2, and orders its own copy first.
func TestRepeatsAreNotHeldAgainstACorrectMember(t *testing.T) {
	c := runningRig(t, journals, smallWasteLimit)
	for range 60 {
		b := c.batch(100 << 10)
		c.submit(3, b)
		for range 3 {
			c.step(3)
		}
		c.step(1)
		c.submit(2, b)
		c.run(time.Second)
	}
	if repeated := c.storedOf(1, 2); repeated < wasteLimit {
		t.Fatalf("member 2 should have carried more repeats than the limit, not %d bytes", repeated)
	}
	if one := c.hosts[1]; one.noted("in vain") || !one.intake.accounts.MayCarry(2) {
		t.Errorf("member 2 is in debt: %v", one.events)
	}
}

// A faulty writer gives the correct members large batches for one place in its session.
func TestFaultyWriterCannotOverdrawCorrectMembers(t *testing.T) {
	c := runningRig(t, journals, smallWasteLimit)
	c.stop(3)
	for round := range 40 {
		header := atomicbcast.BatchHeader{Session: atomicbcast.Session{Client: publicKey(writerKey), Nonce: uint64(1000 + round)}}
		for _, size := range []int{1, 200 << 10, 200<<10 + 1} {
			b, err := atomicbcast.NewBatch([32]byte{}, header, [][]byte{make([]byte, size)}, signer(writerKey))
			c.must(err)
			// A member in debt refuses, which is how it stays within the limit.
			_, _ = c.hosts[1+round/20].Submit(b)
		}
		c.run(3 * time.Second)
	}
	if c.hosts[1].noted("in vain") || c.hosts[2].noted("in vain") || !(c.orders(1, time.Minute) || c.orders(2, time.Minute)) {
		t.Errorf("the writer has stopped the cluster:%s\n%v", c, c.hosts[1].events)
	}
}

// Member 2 keeps no accounts, like a member of the first release, and decides cuts that
// cover all the liar's junk.
func TestMemberFollowsAPeerThatTakesMore(t *testing.T) {
	c := newRig(t, journals, smallWasteLimit)
	c.start(1, 3)
	c.base.WasteLimit = 1 << 30
	c.start(2)
	c.mustOrder(1)
	liar := c.seize()
	junk := []*atomicbcast.Batch{c.signedBatch(3, atomicbcast.Plain, make([]byte, 1<<20))}
	for range 8 {
		liar.say(atomicbcast.NewPayload(nil, nil, junk), 1, 2)
		c.run(time.Second)
	}
	c.mustOrder(2)
	if stored := c.storedOf(1, 3); stored < 8<<20 {
		t.Errorf("member 1 has followed with only %d bytes of the liar's", stored)
	}
}

func TestFloodBeyondTheWindowSplitsNobody(t *testing.T) {
	c := runningRig(t, journals, func(cfg *Config) { cfg.Window.Weight = 3 << 20 })
	liar := c.seize()
	junk := []*atomicbcast.Batch{c.batch(256 << 10)}
	for range 16 {
		liar.say(atomicbcast.NewPayload(nil, nil, junk), 2)
		c.step(2)
	}
	if read := c.hosts[2].Store().LastPosition(3); read >= liar.position {
		t.Fatalf("member 2 has read all %d frames", read)
	}
	c.mustOrder(1)
	c.mustOrder(2)
	c.until("equal logs", func() bool { return c.hosts[1].log.tree.Checkpoint() == c.hosts[2].log.tree.Checkpoint() })
}
