package replica

import (
	"crypto/ed25519"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/wormhole"
)

// duel is members 1 and 2 of 3, without journals. The test plays member 3, and
// member 1 has had a power cut.
type duel struct {
	t        *testing.T
	replicas map[int]*Replica
	counters map[int]uint64
	now      time.Time
}

func newDuel(t *testing.T) *duel {
	t.Helper()
	d := &duel{t: t, replicas: map[int]*Replica{}, counters: map[int]uint64{1: 256}, now: time.Unix(1, 0)}
	for member := 1; member <= 2; member++ {
		d.replicas[member] = openMember(t, member)
		d.replicas[member].Connected(3 - member)
		d.replicas[member].Connected(3)
	}
	return d
}

func (d *duel) deliver(from, to int, e wire.Envelope) {
	if r := d.replicas[to]; r != nil {
		m, err := r.Decode(e)
		if err != nil {
			d.t.Fatal(err)
		}
		r.Receive(from, m)
	}
}

// run plays twenty timeouts. Messages cross: each arrives after both have stepped.
func (d *duel) run() {
	for range 200 {
		d.now = d.now.Add(100 * time.Millisecond)
		sent := map[int][]Outgoing{}
		for member, r := range d.replicas {
			e, err := r.Step(d.now)
			if err != nil {
				d.t.Fatalf("member %d: %v", member, err)
			}
			if sent[member] = e.Send; e.Sync {
				r.Synced(r.Store().Sync())
			}
			if e.Sign != nil {
				d.counters[member]++
				r.Certified(wormhole.Certificate{ID: d.counters[member]}, time.Millisecond, nil)
			}
			if e.Mark {
				r.Marked(wormhole.Mark{ID: d.counters[member]}, nil)
			}
		}
		for from, messages := range sent {
			for _, o := range messages {
				d.deliver(from, o.To, o.Envelope)
			}
		}
	}
}

// lie tells a member that member 3 has a gap, and has signed a restart with these
// origins for members 1, 2 and 3. An origin of 0 leaves its member out.
func (d *duel) lie(to int, origins ...uint64) {
	s := roster.SignedRestart{Signatures: roster.Signatures{3: make([]byte, ed25519.SignatureSize)}}
	s.Checkpoint = d.replicas[to].tree().Checkpoint()
	for i, id := range origins {
		if id > 0 {
			s.Streams = append(s.Streams, roster.NewStream{Member: i + 1, Origin: wormhole.Mark{ID: id}})
		}
	}
	report := &wire.Report{Blackout: &wire.Blackout{Gap: new(uint64(5)), Restart: s.Bytes(), Latched: true}}
	d.deliver(3, to, seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Report{Report: report}}, nil))
}

func (d *duel) waive() {
	waiver := &roster.Change{Op: roster.Waive, Absent: []int{3}, Approvals: []roster.Approval{{Admin: roster.Key{9}, Signature: make([]byte, ed25519.SignatureSize)}}}
	if err := d.replicas[2].Waive(waiver); err != nil {
		d.t.Fatal(err)
	}
	d.run()
}

func (d *duel) expectEpoch(want uint64) {
	d.t.Helper()
	for member, r := range d.replicas {
		if s := r.Status(); s.Epoch != want || (want > 0 && s.State != Ordering) {
			d.t.Fatalf("member %d is in epoch %d, want %d: %s", member, s.Epoch, want, s.Reason)
		}
	}
}

func TestRestartNeedsEveryMember(t *testing.T) {
	d := newDuel(t)
	d.run()
	d.expectEpoch(0)
	d.lie(1, 256, 0, 5)
	d.lie(2, 256, 0, 5)
	d.run()
	d.expectEpoch(1)
}

func TestLiarCannotChooseOthersOrigins(t *testing.T) {
	for _, origins := range [][]uint64{{1 << 62, 0, 5}, {256, 7, 5}, {0, 0, 5}} {
		d := newDuel(t)
		d.lie(1, origins...)
		d.lie(2, origins...)
		d.run()
		d.expectEpoch(0)
		d.waive()
		d.expectEpoch(1)
	}
}

func TestWaiverFreesMembersThatALiarHasSplit(t *testing.T) {
	d := newDuel(t)
	for _, own := range [][2]uint64{{5, 6}, {6, 5}} {
		d.lie(1, 256, 0, own[0])
		d.lie(2, 256, 0, own[1])
		d.run()
	}
	if one, two := d.replicas[1], d.replicas[2]; !one.latched() || !two.latched() || one.signedRestart() || two.signedRestart() {
		t.Fatal("the liar should have made both latch, and neither sign")
	}
	d.waive()
	d.expectEpoch(1)
}

func TestRemovedMemberStaysLinkedUntilItsRemovalIsDecided(t *testing.T) {
	r := openGullible(t)
	next := firstRoster()
	next.Version, next.From, next.Members = 1, 1, next.Members[:2]
	signature := make([]byte, ed25519.SignatureSize)
	r.extend(roster.Handover{Roster: next, Signatures: roster.Signatures{2: signature, 3: signature}})
	if e, err := r.Step(time.Unix(2, 0)); err != nil || r.Chain().Latest().Version != 1 || len(e.Links) != 3 {
		t.Errorf("links %v, error %v", e.Links, err)
	}
}

// An idle member's counter can survive a blackout where it stood, so that fewer
// than f+1 members have gaps and still no rejoin can be ordered.
func TestStatusAsksForARestartWhenGapsAndAbsencesStopARejoin(t *testing.T) {
	d := newDuel(t)
	for _, r := range d.replicas {
		r.Disconnected(3)
	}
	d.run()
	for member, r := range d.replicas {
		if s := r.Status(); s.State != WaitingForMembers || !strings.Contains(s.Reason, "pawl member restart") {
			t.Errorf("member %d is in state %d: %s", member, s.State, s.Reason)
		}
	}
	d.waive()
	d.expectEpoch(1)
}
