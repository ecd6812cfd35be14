package rbcast_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/soft"
)

const patience = time.Second

type (
	frame    = rbcast.Frame[rbcast.Raw]
	verified = rbcast.Verified[rbcast.Raw]
)

// fixture is member 3's machine, in a group where the test holds member 1's
// wormhole.
type fixture struct {
	*rbcast.Machine[rbcast.Raw]
	t        *testing.T
	group    rbcast.Group
	wormhole *soft.Wormhole
	mark     wormhole.Mark
	now      time.Time
}

func must[T any](t *testing.T) func(T, error) T {
	t.Helper()
	return func(v T, err error) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func newFixture(t *testing.T, journal bool) *fixture {
	t.Helper()
	f := &fixture{t: t, group: rbcast.Group{Cluster: [32]byte{1}}, now: time.Unix(1000, 0)}
	for number := 1; number <= 3; number++ {
		dir := t.TempDir()
		identity := must[soft.Identity](t)(soft.Provision(dir, journal))
		f.group.Members = append(f.group.Members, rbcast.Member{Number: number, Wormhole: identity})
		if number == 1 {
			f.wormhole, f.mark = must[*soft.Wormhole](t)(soft.Open(dir)), identity.Origin()
			t.Cleanup(func() { _ = f.wormhole.Close() })
		}
	}
	f.Machine = must[*rbcast.Machine[rbcast.Raw]](t)(rbcast.New[rbcast.Raw](rbcast.Config{Group: f.group, Self: 3, Patience: patience}))
	return f
}

// sign has member 1's wormhole certify a frame as its next.
func (f *fixture) sign(position uint64, payload string) verified {
	f.t.Helper()
	cert := must[wormhole.Certificate](f.t)(f.wormhole.Sign(f.t.Context(), f.mark, f.group.Digest(1, position, rbcast.Raw(payload))))
	v := must[verified](f.t)(rbcast.Verify(f.group, frame{Sender: 1, Position: position, Payload: rbcast.Raw(payload), Certificate: cert}))
	f.mark = v.Head().Mark
	return v
}

func (f *fixture) delivered() (payloads []string) {
	for v, ok := f.Next(1); ok; v, ok = f.Next(1) {
		payloads = append(payloads, string(v.Frame().Payload))
	}
	return payloads
}

func (f *fixture) expectPulls(after time.Duration, want ...rbcast.Pull) {
	f.t.Helper()
	f.now = f.now.Add(after)
	if got := f.Step(f.now).Pulls; !slices.Equal(got, want) {
		f.t.Fatalf("pulls %+v, want %+v", got, want)
	}
}

func TestNoGapAndNoRepeatIsAccepted(t *testing.T) {
	for _, journal := range []bool{true, false} {
		f := newFixture(t, journal)
		first, hidden, instead, third := f.sign(1, "first"), f.sign(2, "hidden"), f.sign(2, "instead"), f.sign(3, "third")
		for _, v := range []verified{hidden, first, first, instead, third} {
			f.Offer(v)
		}
		if got := f.delivered(); !slices.Equal(got, []string{"first"}) {
			t.Errorf("journal %v: delivered %q", journal, got)
		}
		for _, v := range []verified{hidden, instead, third} {
			f.Offer(v)
		}
		if got := f.delivered(); !slices.Equal(got, []string{"hidden"}) {
			t.Errorf("journal %v: then delivered %q", journal, got)
		}
	}
}

// A host can hold an audit session open and so give a frame a lower id than one
// of its predecessor's certificates. Which certificate a member happens to hold
// must not decide whether the stream goes on.
func TestAnyCertificateOfAFrameHasTheSameSuccessor(t *testing.T) {
	f := newFixture(t, true)
	for i := range f.group.Members {
		f.group.Members[i].Wormhole = anyID{f.group.Members[i].Wormhole}
	}
	first, second := f.sign(1, "first").Frame(), f.sign(2, "second")
	first.Certificate.ID = second.Frame().Certificate.ID + 1
	if !f.Offer(must[verified](t)(rbcast.Verify(f.group, first))) || !f.Offer(second) {
		t.Error("the stream stops at the certificate with the higher id")
	}
}

// anyID stands for a TPM that has certified each digest under many ids.
type anyID struct{ wormhole.Verifier }

func (anyID) Verify(wormhole.Digest, wormhole.Certificate) error { return nil }

func TestCertificateBindsClusterSenderPositionAndPayload(t *testing.T) {
	f := newFixture(t, true)
	good := f.sign(1, "payload").Frame()
	for name, change := range map[string]func(*rbcast.Group, *frame){
		"cluster":  func(g *rbcast.Group, _ *frame) { g.Cluster[0]++ },
		"position": func(_ *rbcast.Group, f *frame) { f.Position++ },
		"payload":  func(_ *rbcast.Group, f *frame) { f.Payload = rbcast.Raw("other") },
		"sender": func(g *rbcast.Group, f *frame) {
			g.Members, f.Sender = []rbcast.Member{{Number: 2, Wormhole: g.Members[0].Wormhole}}, 2
		},
	} {
		group, changed := f.group, good
		change(&group, &changed)
		if _, err := rbcast.Verify(group, changed); !errors.Is(err, wormhole.ErrInvalid) {
			t.Errorf("with another %s: %v", name, err)
		}
	}
}

func TestUnreadStreamIsBounded(t *testing.T) {
	f := newFixture(t, true)
	payload := string(make([]byte, rbcast.PullBytes))
	if !f.Offer(f.sign(1, payload)) || !f.Offer(f.sign(2, payload)) {
		t.Fatal("the queue has no room for two pulls")
	}
	third := f.sign(3, payload)
	f.Announced(2, []rbcast.Holding{{Sender: 1, Last: 1000}})
	f.expectPulls(0)
	if f.Offer(third) {
		t.Fatal("a full queue took another frame")
	}
	f.delivered()
	if !f.Offer(third) {
		t.Fatal("reading made no room")
	}
}

func TestPullsOnlyWhatDoesNotComeByItself(t *testing.T) {
	f := newFixture(t, true)
	f.Announced(2, []rbcast.Holding{{Sender: 1, Last: 1}})
	f.expectPulls(0)
	f.Offer(f.sign(1, "pushed"))
	f.expectPulls(patience)
	f.Announced(2, []rbcast.Holding{{Sender: 1, Last: 2}})
	f.expectPulls(0)
	f.expectPulls(patience, rbcast.Pull{Holder: 2, Sender: 1, First: 2})
	f.Offer(f.sign(2, "pulled"))
	f.expectPulls(10 * patience)
}

func TestSilentHolderIsPassedOver(t *testing.T) {
	f := newFixture(t, true)
	f.Announced(1, []rbcast.Holding{{Sender: 1, Last: 1 << 60}})
	f.expectPulls(0, rbcast.Pull{Holder: 1, Sender: 1, First: 1})
	f.Announced(2, []rbcast.Holding{{Sender: 1, Last: 1}})
	f.expectPulls(patience, rbcast.Pull{Holder: 2, Sender: 1, First: 1})
}

func TestHolderThatHasPrunedIsNotAsked(t *testing.T) {
	f := newFixture(t, true)
	f.Announced(2, []rbcast.Holding{{Sender: 1, Pruned: 1, Last: 1000}})
	f.expectPulls(0)
	f.expectPulls(10 * patience)
}

func TestEndedStreamTakesNothing(t *testing.T) {
	f := newFixture(t, true)
	f.Offer(f.sign(1, "offence"))
	f.Next(1)
	second := f.sign(2, "after")
	f.Offer(second)
	f.End(1)
	if f.Offer(second) || len(f.delivered()) > 0 {
		t.Error("the stream went on after its end")
	}
}

func TestShrinkingClaimDoesNotPutOffAPull(t *testing.T) {
	f := newFixture(t, true)
	f.Announced(2, []rbcast.Holding{{Sender: 1, Last: 1}})
	for _, claim := range []uint64{200, 199} {
		f.Announced(1, []rbcast.Holding{{Sender: 1, Last: claim}})
		f.expectPulls(patience / 2)
	}
	f.expectPulls(patience/2, rbcast.Pull{Holder: 1, Sender: 1, First: 1})
}
