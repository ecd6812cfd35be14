package replica

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/wormhole"
)

// trapMemberOne has member 3 claim a gap, echo the restart to member 1 alone, and then
// behave again, so that it orders member 1's rejoin together with member 2.
func trapMemberOne(t *testing.T) *rig {
	t.Helper()
	c := runningRig(t, noJournals)
	c.powerCut(1)
	c.seize()
	c.start(1)
	one, gap := c.hosts[1], new(uint64(5000))
	c.report(3, 1, &wire.Report{Blackout: &wire.Blackout{Gap: gap}})
	c.report(3, 2, &wire.Report{Blackout: &wire.Blackout{Gap: gap}})
	c.run(3 * time.Second)
	echo := one.restart.Report(one.restartView())
	c.report(3, 1, &wire.Report{Blackout: &wire.Blackout{Gap: gap, Restart: echo.GetRestart(), Heads: echo.GetHeads()}})
	c.until("member 1 to latch", func() bool { return one.Status().Halted })
	c.hosts[3].frozen = false
	return c
}

func TestLatchIsReleasedOnceTheOthersHaveGoneOn(t *testing.T) {
	c := trapMemberOne(t)
	c.mustOrder(2)
	c.until("member 1 to order", c.hosts[1].ordering)
	c.stop(3)
	c.mustOrder(1)
}

// Member 1 has only member 2's word that the cluster went on, and needs the admins to
// say which of the two to believe.
func TestWaiverReleasesALatchThatOnlyOneMemberHasLeftBehind(t *testing.T) {
	c := trapMemberOne(t)
	c.edit = func(from, to int, m *wire.MemberMessage) bool {
		if r := m.GetReport(); from == 3 && r != nil {
			r.Checkpoint = nil
		}
		return from != 3 || (to == 2 && m.GetCheckpoint() == nil && m.GetRecord() == nil)
	}
	c.until("the rejoin", func() bool { return c.hosts[2].Status().Epoch == 1 })
	c.stop(3)
	c.run(time.Minute)
	if !c.hosts[1].Status().Halted {
		t.Fatal("member 1 let go of its latch on one member's word")
	}
	c.waive(1, 3, 1)
	c.mustOrder(1)
}

func TestRejoinNeedsNoAdmins(t *testing.T) {
	c := runningRig(t, noJournals)
	c.powerCut(1)
	c.start(1)
	c.until("the rejoin", func() bool { return c.hosts[1].Status().Epoch == 1 })
	c.stop(3)
	c.mustOrder(1)
}

// An idle member's counter can survive a blackout where it stood, so that fewer
// than f+1 members have gaps and still no rejoin can be ordered.
func TestStatusAsksForARestartWhenGapsAndAbsencesStopARejoin(t *testing.T) {
	c := runningRig(t, noJournals)
	c.stop(3)
	for range 2 {
		c.powerCut(1)
		c.start(1)
		c.run(20 * time.Second)
		for n := 1; n <= 2; n++ {
			if s := c.hosts[n].Status(); s.State != WaitingForMembers || !strings.Contains(s.Reason, "pawl member restart") {
				t.Errorf("member %d is in state %d: %s", n, s.State, s.Reason)
			}
		}
		c.waive(1, 3, 2)
		c.mustOrder(2)
	}
}

// The liar votes for ⊥ one round ahead, so that member 2 always has a vote left to cast.
func TestWaivedLiarCannotKeepAMemberVoting(t *testing.T) {
	c := runningRig(t, noJournals)
	liar := c.seize()
	c.powerCut(1)
	c.start(1)
	c.report(3, 1, &wire.Report{})
	c.run(15 * time.Second) // Member 2 now carries member 1's rejoin.
	two, round := c.hosts[2], uint64(0)
	instance := two.core.Decided() + 1
	c.tick = func() {
		for two.core.Decided() < instance && round < two.core.Status().Round+1 {
			round++
			bottom := consensus.Message{Step: consensus.Step{Round: round, Phase: consensus.Phase2}, Bottom: true}
			liar.say(atomicbcast.NewPayload([]atomicbcast.Vote{{Instance: instance, Message: bottom}}, nil, nil), 1, 2)
		}
	}
	c.run(5 * time.Second)
	c.waive(1, 3, 1, 2)
	c.mustOrder(2)
}

func TestWaivedLiarCannotKeepHoldingsApart(t *testing.T) {
	c := runningRig(t, noJournals)
	liar, two := c.seize(), c.hosts[2]
	change := &roster.Change{Op: roster.SetKeys, Readers: &roster.Access{All: true}}
	change.Approve([32]byte{}, privateKey(adminKey))
	c.submit(2, c.signedBatch(adminKey, atomicbcast.Change, change.Bytes()))
	// A motion of the next epoch, said twice, is ignored now and convicts then. Member 2
	// stores the frame after it, which member 1 can then never read.
	motion := atomicbcast.Motion{
		Epoch: 1, Topic: atomicbcast.Topic{Protocol: atomicbcast.MR, Name: "x"},
		Message: consensus.Message{Step: consensus.Step{Round: 1, Phase: consensus.Phase1}},
	}
	c.until("the proposal", func() bool {
		return slices.ContainsFunc(two.core.OwnVotes(), func(v atomicbcast.Vote) bool { return v.Instance == 2 })
	})
	liar.say(atomicbcast.NewPayload(nil, []atomicbcast.Motion{motion, motion}, nil), 2)
	liar.say(atomicbcast.NewPayload(nil, []atomicbcast.Motion{motion}, nil), 2)
	c.run(10 * time.Second)
	c.stop(3)
	c.mustOrder(1)
	if c.hosts[1].Store().LastPosition(3) == two.Store().LastPosition(3) {
		t.Fatal("the liar should have left the members with different lengths of its stream")
	}
	c.powerCut(1)
	c.start(1)
	c.run(20 * time.Second)
	c.waive(1, 3, 1, 2)
	c.mustOrder(2)
}

// The admins waive member 3. Member 2 dies while member 1 is latched, or has signed,
// and member 3 returns. Waivers of the first release have no serial.
func TestSecondWaiverReplacesTheFirst(t *testing.T) {
	for _, state := range []restart.State{restart.Latched, restart.Signed} {
		for _, serials := range [][2]int{{1, 2}, {0, 0}} {
			t.Run(fmt.Sprint(state, serials), func(t *testing.T) {
				c := runningRig(t, noJournals)
				c.powerCut(1, 2, 3)
				c.start(1, 2)
				c.run(20 * time.Second)
				c.edit = func(from, _ int, m *wire.MemberMessage) bool {
					// Member 1 hears of member 2's latch, but not of its signature.
					s, _ := roster.ParseSignedRestart(m.GetReport().GetBlackout().GetRestart())
					if from == 2 && len(s.Signatures) > 0 {
						m.GetReport().GetBlackout().Restart = roster.SignedRestart{Restart: s.Restart}.Bytes()
					}
					return from != 2 || m.GetRecord() == nil
				}
				c.waive(serials[0], 3, 1, 2)
				c.tick = func() {
					if c.hosts[1].restartState() == state && c.hosts[2].Replica != nil {
						c.stop(2)
					}
				}
				c.until("member 2 to die", func() bool { return c.hosts[2].Replica == nil })
				c.tick = nil
				c.start(3)
				c.run(20 * time.Second)
				c.waive(serials[1], 2, 1, 3)
				c.until("the restart", func() bool { return c.hosts[1].Status().Epoch == 1 && c.hosts[3].Status().Epoch == 1 })
				if state == restart.Signed {
					// The signed restart gave member 3 no stream, so it takes one more.
					c.waive(serials[0], 2, 1, 3)
				}
				c.mustOrder(1)
			})
		}
	}
}

func TestWaiverSurvivesAPowerCut(t *testing.T) {
	c := runningRig(t, noJournals)
	c.powerCut(1, 2, 3)
	c.start(1)
	c.waive(1, 3, 1)
	c.powerCut(1)
	c.start(1, 2)
	c.mustOrder(2)
}

// Members 1 and 2 restart without member 3, from a record that puts its new stream far
// beyond its counter. Members of the first release sign such a record if a liar asks.
func TestWaivedMemberSurvivesAnOriginThatOthersChose(t *testing.T) {
	c := runningRig(t, noJournals)
	c.stop(3)
	one := c.hosts[1]
	record := roster.SignedRestart{
		Restart: roster.Restart{
			Instance: one.core.Decided(), Checkpoint: one.log.tree.Checkpoint(),
			Streams: []roster.NewStream{{Member: 3, Origin: wormhole.Mark{ID: 1 << 60}}},
		},
		Waiver: roster.NewWaiver(0, 1, []int{3}),
	}
	record.Waiver.Approve([32]byte{}, privateKey(adminKey))
	record.Signatures = roster.Signatures{1: signer(1)(record.Statement([32]byte{})), 2: signer(2)(record.Statement([32]byte{}))}
	c.send(2, 1, recordEnvelope(wire.Record_KIND_RESTART, record.Bytes()))
	c.until("the restart", func() bool { return c.hosts[2].Status().Epoch == 1 })
	c.start(3)
	c.until("member 3 to rejoin", func() bool { return c.hosts[3].Status().Epoch == 2 })
	c.stop(2)
	c.mustOrder(3)
}

// Member 3 alone has decided an instance, from votes that it held when the power failed.
// Member 1 signs a restart without it, and member 2 dies before it does.
func TestMemberThatIsLeftOutFollowsItsAdvice(t *testing.T) {
	c := runningRig(t, noJournals)
	one, three := c.hosts[1], c.hosts[3]
	c.edit = func(from, to int, _ *wire.MemberMessage) bool { return from != 3 && to != 1 }
	c.submit(2, c.batch(8))
	c.until("member 3 to decide", func() bool { return three.disk.durable == 2 })
	c.powerCut(1, 2, 3)
	c.edit = func(from, _ int, m *wire.MemberMessage) bool {
		if s, _ := roster.ParseSignedRestart(m.GetReport().GetBlackout().GetRestart()); from == 2 && len(s.Signatures) > 0 {
			m.GetReport().GetBlackout().Restart = roster.SignedRestart{Restart: s.Restart}.Bytes()
		}
		return from != 2 || m.GetRecord() == nil
	}
	c.start(1, 2)
	c.waive(1, 3, 1, 2)
	c.until("member 1 to sign", func() bool { return one.restartState() == restart.Signed })
	c.stop(2)
	c.start(3)
	c.waive(2, 2, 1, 3)
	c.until("member 3 to be left out", func() bool { return three.Status().LeftOut })
	if s := three.Status(); !strings.Contains(s.Reason, "start it with an empty one") || one.Status().LeftOut {
		t.Fatalf("the advice is not for member 3 alone:%s", c)
	}

	c.stop(3)
	three.folder = vfs.NewMem()
	c.start(3)
	c.until("the restart", func() bool { return one.Status().Epoch == 1 && three.Status().Epoch == 1 })
	c.waive(1, 2, 1, 3)
	c.mustOrder(3)
}

// Member 3 alone decides a rejoin, and so is in epoch 1. The others get there by a
// restart without it. Though all report the same epoch, it must hear of that restart.
func TestMemberIsLeftOutInAnEpochOfItsOwn(t *testing.T) {
	c := runningRig(t, noJournals)
	three := c.hosts[3]
	c.powerCut(1)
	c.edit = func(from, to int, m *wire.MemberMessage) bool { return m.GetFrame() == nil || (from != 3 && to != 1) }
	c.start(1)
	c.until("member 3 to decide the rejoin", func() bool { return three.epochs.Epoch() == 1 && three.disk.durable == 2 })
	c.powerCut(1, 2, 3)
	c.edit = nil
	c.start(1, 2)
	c.waive(1, 3, 1, 2)
	c.until("the restart", func() bool { return c.hosts[1].epochs.LastRestart() == 1 && c.hosts[2].epochs.LastRestart() == 1 })

	c.start(3)
	c.step(3)
	c.step(1)
	if _, err := three.Step(c.now); !errors.Is(err, ErrLeftOut) {
		t.Fatalf("member 3 goes on in a log of its own: %v%s", err, c)
	}
	c.stop(3)
	three.folder = vfs.NewMem()
	c.start(3)
	c.mustOrder(3)
}

// The frames that members 1 and 2 hold would decide the instance that their restart has
// abandoned. Member 3 replays the log from an empty folder, through an earlier epoch,
// and must stop short of that instance.
func TestReplayFromAnEmptyFolderStopsAtARestart(t *testing.T) {
	c := runningRig(t, noJournals)
	one, two, three := c.hosts[1], c.hosts[2], c.hosts[3]
	// No cut covers a frame of member 1's new stream, so a replay need not wait for one.
	c.edit = func(from, _ int, m *wire.MemberMessage) bool { return from != 1 || m.GetFrame() == nil }
	c.powerCut(1)
	c.start(1)
	c.until("member 1 to rejoin", func() bool { return one.epochs.Epoch() == 1 && one.ordering() })
	c.run(10 * time.Second)
	for two.Coordinator() != 2 {
		c.mustOrder(2)
		c.run(10 * time.Second)
	}

	decided := three.core.Decided()
	c.edit = func(from, to int, _ *wire.MemberMessage) bool { return from == 2 && to == 3 }
	c.submit(2, c.batch(8))
	c.until("member 3 alone to decide", func() bool { return three.disk.durable > decided })
	c.stop(3)
	c.powerCut(1, 2)
	c.edit = func(_, _ int, m *wire.MemberMessage) bool { return m.GetFrame() == nil }
	c.start(1, 2)
	c.waive(1, 3, 1, 2)
	c.until("the restart", func() bool { return one.epochs.Epoch() == 2 && two.epochs.Epoch() == 2 })
	c.edit = nil
	c.mustOrder(1)
	// Member 3's stream goes on, so the others fetch its deciding vote before it stops.
	c.edit = func(_, to int, m *wire.MemberMessage) bool { return to != 3 || m.GetPull() != nil }
	c.start(3)
	c.until("member 3's vote", func() bool { return one.Store().LastPosition(3) == three.Store().LastPosition(3) })
	c.stop(3)

	c.edit, three.folder = nil, vfs.NewMem()
	c.start(3)
	c.until("member 3 to catch up", func() bool { return three.epochs.LastRestart() == 2 && three.ordering() })
}

// Member 3 signed a restart and went away. The others let go of that one, decided
// further, and restarted without it.
func TestCompletedRestartOverrulesAnEarlierSignature(t *testing.T) {
	c := runningRig(t, noJournals)
	three := c.hosts[3]
	earlier := roster.Restart{Instance: three.core.Decided(), Checkpoint: three.log.tree.Checkpoint(), Streams: []roster.NewStream{{Member: 1}}}
	three.records.Pending.Latch = &roster.SignedRestart{Restart: earlier, Signatures: roster.Signatures{3: signer(3)(earlier.Statement([32]byte{}))}}
	three.saveRecords()
	c.stop(3)
	c.mustOrder(1)
	c.powerCut(1, 2)
	c.start(1, 2)
	c.waive(1, 3, 1, 2)
	c.mustOrder(1)
	c.start(3)
	c.until("member 3 to order", func() bool { return three.Status().Epoch == 1 && three.ordering() })
}

func TestRemovedMemberStaysLinkedUntilItsRemovalIsDecided(t *testing.T) {
	r := openGullible(t)
	next := firstRoster()
	next.Version, next.From, next.Members = 1, 1, next.Members[:2]
	signature := make([]byte, ed25519.SignatureSize)
	r.addHandover(roster.Handover{Roster: next, Signatures: roster.Signatures{2: signature, 3: signature}})
	if e, err := r.Step(time.Unix(2, 0)); err != nil || r.Chain().Latest().Version != 1 || len(e.Links) != 3 {
		t.Errorf("links %v, error %v", e.Links, err)
	}
}
