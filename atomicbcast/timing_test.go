package atomicbcast

import (
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/format/limit"
)

func TestSpareVoteWaitsForTheQuorumBeforeIt(t *testing.T) {
	for _, suspected := range []bool{false, true} {
		f := newFixture(t)
		if suspected {
			f.detector.Suspect(2, f.now)
		}
		cut := Cut{1, 0, 0}
		f.write(1, NewPayload([]Vote{proposal(1, 1, cut), vote(1, 1, cut)}, nil, []*Batch{batch(t, header(1, 0), "a")}).Bytes())
		if votes := f.step(true).Draft != nil; votes != suspected {
			t.Errorf("with member 2 suspected: %v, member 3 votes at once: %v", suspected, votes)
		}
		if f.Quiet() {
			t.Error("a member with a vote to come is quiet, so a restart could go ahead of it")
		}
		f.now = f.now.Add(f.cfg.Timeout / 8)
		if f.step(true).Draft == nil {
			t.Error("member 3 does not step in")
		}
	}
}

func TestOnlyACrowdPutsOffTheNextInstance(t *testing.T) {
	for name, c := range map[string]struct {
		sessions, batchesEach, back uint64
		waits                       bool
	}{
		"one client":           {1, 1, 1, false},
		"one pipeline":         {1, 100, 1, false},
		"a crowd":              {100, 1, 99, true},
		"a crowd that is back": {100, 1, 100, false},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			var batches []*Batch
			for i := range c.sessions * c.batchesEach {
				batches = append(batches, batch(t, header(i%c.sessions, i/c.sessions), "m"))
			}
			f.carry(1, batches...)
			f.order()
			for nonce := range c.back {
				if err := f.Submit(batch(t, header(nonce, c.batchesEach), "next")); err != nil {
					t.Fatal(err)
				}
			}
			if waits := f.step(true).Draft == nil; waits != c.waits {
				t.Errorf("the member waits: %v", waits)
			}
			f.now = f.now.Add(f.cfg.Timeout / 4)
			if c.waits && f.step(true).Draft == nil {
				t.Error("the member waits too long")
			}
		})
	}
}

func TestBusyMembersShareOneWindow(t *testing.T) {
	f, message := newFixture(t), strings.Repeat("x", limit.MessageSize)
	const fill = limit.WindowWeight/limit.MessageSize - 1
	for sequence := range uint64(fill) {
		f.carry(1, batch(t, header(1, sequence), message))
		if err := f.Submit(batch(t, header(2, sequence), message)); err != nil {
			t.Fatal(err)
		}
	}
	for d := f.step(true).Draft; d != nil; d = f.step(true).Draft {
		f.write(3, d.Payload.Bytes())
	}
	if share := limit.WindowWeight / 3; f.self.weight > share || f.self.weight < share-limit.BatchSize {
		t.Errorf("beside a full stream the member took %d, and its share is %d", f.self.weight, share)
	}
}

func TestAgreementsAllowForASlowWormhole(t *testing.T) {
	const signing = 600 * time.Millisecond
	waited := 0
	for _, name := range []string{"a", "b", "c", "d"} {
		f := newFixture(t)
		f.Signed(signing)
		if err := f.Propose(Topic{Protocol: MR, Name: name}, "value"); err != nil {
			t.Fatal(err)
		}
		e := f.step(true)
		if e.Draft != nil {
			continue // this member coordinates, and waits for nobody
		}
		waited++
		if e.Again.Sub(f.now) < f.cfg.Timeout+signing {
			t.Errorf("%q: the coordinator gets %v", name, e.Again.Sub(f.now))
		}
	}
	if waited == 0 {
		t.Fatal("this member coordinates every name")
	}
}

// fill submits large batches under one key, and sends all that the window takes.
func (f *fixture) fill(t *testing.T) (largest int) {
	t.Helper()
	message := strings.Repeat("x", limit.MessageSize)
	for sequence := range uint64(limit.WindowWeight / limit.MessageSize) {
		if err := f.Submit(batch(t, header(2, sequence), message)); err != nil {
			t.Fatal(err)
		}
	}
	for d := f.step(true).Draft; d != nil; d = f.step(true).Draft {
		largest = max(largest, len(d.Payload.Batches()))
		f.write(3, d.Payload.Bytes())
	}
	return largest
}

func TestFramesGrowWithTheSigningTime(t *testing.T) {
	for signing, want := range map[time.Duration]int{time.Millisecond: 3, 200 * time.Millisecond: 11} {
		f := newFixture(t)
		for range 100 {
			f.Signed(signing)
		}
		if got := f.fill(t); got != want {
			t.Errorf("at %v a signature, a frame holds %d large batches, want %d", signing, got, want)
		}
	}
}

func TestModestClientNeedsNoCutToMakeRoom(t *testing.T) {
	f := newFixture(t)
	f.fill(t)
	modest := batch(t, BatchHeader{Session: Session{Client: ClientKey{1}}}, "modest")
	if err := f.Submit(modest); err != nil {
		t.Fatal(err)
	}
	if f.step(true).Draft != nil {
		t.Error("it took a frame of its own, ahead of the next vote")
	}
	f.now = f.now.Add(time.Minute)
	if d := f.step(true).Draft; d == nil || len(d.Payload.Batches()) != 1 || d.Payload.Batches()[0].Session != modest.Session {
		t.Error("the next frame does not carry the modest client's batch alone")
	}
}

func TestMemberLeavesRoomForThoseThatWereJustBusy(t *testing.T) {
	f, message := newFixture(t), strings.Repeat("x", limit.MessageSize)
	const theirs = 24
	for sequence := range uint64(theirs) {
		f.carry(1, batch(t, header(1, sequence), message))
	}
	f.order()
	f.fill(t)
	if left := limit.WindowWeight - theirs*limit.MessageSize; f.self.weight > left || f.self.weight < left-f.bounds.reserve-2*limit.BatchSize {
		t.Errorf("the member took %d, and the others had left %d", f.self.weight, left)
	}
}
