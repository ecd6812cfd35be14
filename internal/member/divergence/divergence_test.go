package divergence

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/peers"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// state returns the manifest of a named state after an instance, each of which adds an entry.
func state(name byte, instance uint64) store.Manifest {
	return store.Manifest{SnapshotInfo: store.SnapshotInfo{Instance: instance, Size: instance}, Chunks: [][32]byte{{name}}}
}

func keyOf(member int) roster.Key { return roster.Key{byte(member)} }

func signature(key, statement []byte) []byte {
	sum := sha256.Sum256(slices.Concat(key, statement))
	return slices.Concat(sum[:], sum[:])
}

func sign(member int, m store.Manifest) []byte {
	key := keyOf(member)
	return signature(key[:], roster.SnapshotStatement([32]byte{}, m.Sum()))
}

func rosterOf(from uint64, members ...int) *roster.Roster {
	r := &roster.Roster{From: from}
	for _, number := range members {
		r.Members = append(r.Members, roster.Member{Number: number, Key: keyOf(number)})
	}
	return r
}

// rig is member 1, linked to the others of its first roster.
type rig struct {
	*Machine
	t       *testing.T
	now     time.Time
	decided uint64
	rosters []*roster.Roster
	linked  peers.List
	last    Effects
}

func newRig(t *testing.T, members ...int) *rig {
	verify := func(key ed25519.PublicKey, statement, s []byte) bool {
		return bytes.Equal(s, signature(key, statement))
	}
	r := &rig{
		Machine: New(Config{Member: 1, Verify: verify, Timeout: time.Second}, Finding{}, nil),
		t:       t, now: time.Unix(0, 0), rosters: []*roster.Roster{rosterOf(0, members...)},
	}
	for _, member := range members[1:] {
		r.linked.Add(member)
	}
	return r
}

func (r *rig) SignersOf(size uint64) *roster.Roster {
	i := len(r.rosters) - 1
	for i > 0 && r.rosters[i].From >= size {
		i--
	}
	return r.rosters[i]
}

func (r *rig) step() {
	r.now = r.now.Add(time.Minute)
	r.last = r.Step(r.now, View{Decided: r.decided, Size: r.decided, Roster: r.rosters[len(r.rosters)-1], Rosters: r, Peers: r.linked})
}

func (r *rig) take(m store.Manifest) {
	r.decided = m.Instance
	r.Took(m)
	r.step()
}

// hear has peers report their signatures on a manifest, and a finding.
func (r *rig) hear(m store.Manifest, said Kind, members ...int) {
	for _, member := range members {
		signed := []*wire.Signature{{Subject: m.Instance, Signature: sign(member, m)}}
		r.linked.Get(member).Report = &wire.Report{Snapshots: signed, Finding: wire.Report_Finding(said)}
	}
	r.step()
}

func (r *rig) offer(peer int, m store.Manifest, signers ...int) {
	r.t.Helper()
	if !r.WantsOffer(peer) {
		r.t.Fatalf("member %d was not asked for an offer", peer)
	}
	signatures := roster.Signatures{}
	for _, member := range signers {
		signatures[member] = sign(member, m)
	}
	r.Offered(peer, m, signatures)
	r.step()
}

func (r *rig) expect(kind Kind, when string) {
	r.t.Helper()
	if got := r.Finding().Kind; got != kind {
		r.t.Fatalf("%s, the finding is %q and not %q", when, got, kind)
	}
}

func TestEvidenceThatComesEarlyWaits(t *testing.T) {
	r := newRig(t, 1, 2, 3)
	r.hear(state('b', 10), None, 2, 3)
	r.expect(None, "before the own snapshot")
	r.take(state('a', 10))
	r.expect(Outvoted, "with two dissents")
	r.offer(2, state('b', 20), 2, 3)
	r.expect(Outvoted, "with an offer from ahead")
	if !slices.Equal(r.last.Ask, []int{3}) {
		t.Errorf("it asks %v, and should keep member 2's offer until it can compare it", r.last.Ask)
	}
	r.decided = 20
	r.step()
	r.expect(Diverged, "once it has passed that instance without a snapshot")
	if f := r.Finding(); !slices.Equal(f.Rivals, []int{2, 3}) || !r.last.Changed || len(r.last.Events) != 1 || r.last.Ask != nil {
		t.Errorf("it has found %+v, with the effects %+v", f, r.last)
	}
}

func TestLiarsAloneProveNothing(t *testing.T) {
	r := newRig(t, 1, 2, 3, 4, 5)
	r.take(state('a', 10))
	r.hear(state('b', 10), Split, 4, 5)
	r.offer(4, state('b', 10), 4, 5)
	r.offer(5, state('b', 10), 4, 5, 6)
	r.offer(4, state('a', 10), 2, 3, 4)
	r.expect(None, "on the word of f members")
	if got := r.Differing(r.linked); !slices.Equal(got, []int{4, 5}) {
		t.Errorf("it says that %v differ", got)
	}
}

func TestALiarGetsRoomForOneOffer(t *testing.T) {
	r := newRig(t, 1, 2, 3)
	r.take(state('a', 10))
	r.hear(state('b', 10), None, 3)
	events := 0
	for i := range uint64(1000) {
		r.hear(state(byte(i), 9), Split, 3)
		events += len(r.last.Events)
		for _, sender := range []int{2, 3, 4 + int(i)} {
			r.Offered(sender, state('b', 100+i), roster.Signatures{3: nil})
		}
	}
	r.expect(None, "after a flood")
	if len(r.witnesses) != 2 || r.witnesses[2].offer != nil || r.witnesses[3].offer.instance != 100 || events > 0 {
		t.Errorf("it keeps %d witnesses and the offer of instance %d, and has logged %d more times", len(r.witnesses), r.witnesses[3].offer.instance, events)
	}
}

func TestFormerMembersAreNoWitnesses(t *testing.T) {
	r := newRig(t, 1, 2, 3)
	r.take(state('a', 10))
	r.rosters = append(r.rosters, rosterOf(15, 1, 4, 5))
	r.linked.Add(4)
	r.take(state('a', 20))
	r.decided = 25
	r.hear(state('b', 20), Split, 2, 3, 4)
	for _, instance := range []uint64{20, 25} {
		backdated := state('b', instance)
		backdated.Size = 12
		r.offer(4, backdated, 2, 3, 4)
		r.offer(4, state('b', instance), 2, 3, 4)
	}
	r.expect(None, "on the word of two former members and a liar")
}

func TestNoMajorityEvenIfNoSnapshotsCoincide(t *testing.T) {
	r := newRig(t, 1, 2, 3)
	r.take(state('a', 10))
	r.decided = 13
	r.hear(state('b', 11), None, 2)
	r.expect(None, "with one dissent")
	r.hear(state('c', 12), None, 3)
	r.expect(Outvoted, "while the other two may agree")
	r.hear(state('c', 12), Outvoted, 3)
	r.expect(Split, "with two members outvoted")
	r.Lost(3)
	r.linked.Remove(3)
	r.step()
	r.expect(Split, "when a witness has gone")

	r.take(state('d', 20))
	r.hear(state('d', 20), Split, 2)
	r.expect(None, "once a quorum signs one snapshot again")
}

func TestOldEvidenceDoesNotOutlastAgreement(t *testing.T) {
	r := newRig(t, 1, 2, 3)
	r.take(state('a', 10))
	r.take(state('b', 20))
	r.hear(state('b', 20), None, 2)
	r.hear(state('x', 20), None, 3)
	r.decided = 21
	r.hear(state('x', 21), None, 3)
	r.offer(3, state('b', 10), 2, 3)
	r.expect(None, "on a difference that has since gone")
}

func TestEqualCampsBlameNeither(t *testing.T) {
	r := newRig(t, 1, 2, 3, 4)
	r.take(state('a', 10))
	r.hear(state('b', 10), None, 3, 4)
	r.offer(3, state('b', 10), 3, 4)
	r.expect(Diverged, "while it is alone")
	r.hear(state('a', 10), None, 2)
	r.expect(Split, "with two against two")
	if f := r.Finding(); f.Wrong() || !f.Rivalled() {
		t.Errorf("it has found %+v", f)
	}
}

func TestADifferenceThatPassesIsNoSecondCamp(t *testing.T) {
	r := newRig(t, 1, 2, 3, 4)
	r.take(state('a', 10))
	r.hear(state('b', 10), None, 2, 3, 4)
	r.offer(3, state('b', 10), 3, 4)
	r.take(state('c', 20))
	r.hear(state('c', 20), None, 2)
	r.expect(Diverged, "when the first peer agrees again")
	r.hear(state('c', 20), None, 3)
	r.expect(None, "when a quorum does")
}

func TestARequestToMendOutlastsAgreement(t *testing.T) {
	r := newRig(t, 1, 2, 3)
	r.finding = Finding{Kind: Diverged, Since: 5, Rivals: []int{2, 3}, Mend: true}
	r.take(state('b', 10))
	r.hear(state('b', 10), None, 2, 3)
	r.expect(Diverged, "with wrong snapshots left before the right one")
	if r.GivesUp(state('b', 10)) {
		t.Error("it would refuse the snapshot that finishes the graft")
	}
}

func TestALoneMemberIsRight(t *testing.T) {
	r := newRig(t, 1)
	r.finding = Finding{Kind: Split, Since: 5}
	r.take(state('a', 10))
	r.expect(None, "when all others have been removed")
}

func TestAPeerFarBehindIsNoWitness(t *testing.T) {
	r := newRig(t, 1, 2, 3)
	for instance := range uint64(2 * remembered) {
		r.take(state('a', instance+1))
	}
	r.hear(state('a', 3), None, 2, 3)
	r.expect(None, "with signatures on a snapshot that it has forgotten")
	if len(r.own) != remembered || r.Differing(r.linked) != nil {
		t.Errorf("it remembers %d snapshots, and says that %v differ", len(r.own), r.Differing(r.linked))
	}
}

func TestTheFileHoldsTheFindingAndTheRequest(t *testing.T) {
	folder := vfs.NewMem()
	found := Finding{Kind: Diverged, Since: 7, Size: 1 << 40, Rivals: []int{2, 3}}
	require.NoError(t, found.Save(folder))
	require.Value(RequestMend(folder, false))
	content, _, err := twin.Read(folder, File)
	require.NoError(t, err)
	found.Mend = true
	if got := require.Value(Decode(content)); !reflect.DeepEqual(got, found) {
		t.Errorf("read %+v, not %+v", got, found)
	}
	for length := range content {
		if _, err := Decode(content[:length]); err == nil {
			t.Errorf("%d of its %d bytes pass for the file", length, len(content))
		}
	}
	require.NoError(t, Finding{}.Save(folder))
	if _, err := RequestMend(folder, false); !errors.Is(err, ErrNoFinding) {
		t.Errorf("a request without a finding gives %v", err)
	}
}
