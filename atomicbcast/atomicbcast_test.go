package atomicbcast

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/rbcast"
)

func TestDeliveryDropsForgedRepeatedAndEarlyBatches(t *testing.T) {
	f := newFixture(t)
	first, second := batch(t, header(1, 0), "a", "b"), batch(t, header(1, 2), "c")
	f.carry(1, forged(t, first), second, first, first, batch(t, header(1, 1), "b"), second)
	f.order()
	if want := []Verdict{Refused, OutOfTurn, Ordered, Repeated, Stale, Ordered}; !slices.Equal(f.verdicts(), want) {
		t.Errorf("verdicts %v, want %v", f.verdicts(), want)
	}
	if got := f.Lookup(second.BatchHeader); got != (Placement{Repeated, 2}) || f.Size() != 3 {
		t.Errorf("a retry finds %+v in a log of %d", got, f.Size())
	}
}

func TestStreamsTakeTurns(t *testing.T) {
	f := newFixture(t)
	f.carry(1, batch(t, header(1, 0), "a"), batch(t, header(1, 1), "b"), batch(t, header(1, 2), "c"))
	f.carry(2, batch(t, header(2, 0), "x"), batch(t, header(2, 1), "y"))
	f.order()
	var senders []int
	for _, d := range f.decisions[0].Batches {
		senders = append(senders, d.Sender)
	}
	if want := []int{2, 1, 2, 1, 1}; !slices.Equal(senders, want) {
		t.Errorf("batches came from %v, want %v", senders, want)
	}
}

func TestEndorsement(t *testing.T) {
	f := newFixture(t)
	f.carry(1, batch(t, header(1, 0), "a"))
	f.order()
	f.carry(2, batch(t, header(2, 0), "b"))
	for value, want := range map[string]bool{
		Cut{2, 2, 0}.Value():    true,
		Cut{1, 2, 0}.Value():    true,
		Cut{2, 1, 0}.Value():    false, // It orders only votes.
		Cut{0, 2, 0}.Value():    false, // It falls behind.
		Cut{3, 2, 0}.Value():    false, // It covers a frame that is not held.
		Cut{2, 2}.Value():       false,
		Cut{2, 2, 0, 0}.Value(): false,
	} {
		if f.endorse(value) != want {
			t.Errorf("cut %v: endorsed is %v", []byte(value), !want)
		}
	}
}

func TestIdleMemberDraftsNothing(t *testing.T) {
	f := newFixture(t)
	f.carry(1, batch(t, header(1, 0), "a"))
	f.order()
	f.say(2, vote(2, 1, nil)) // A liar tries to start an instance.
	for range 10 {
		f.now = f.now.Add(time.Hour)
		if f.step(true).Draft != nil {
			t.Fatal("the member drafts with no batch waiting")
		}
	}
}

func TestCoordinatorOrdersItsOwnBatchInOneFrame(t *testing.T) {
	f := newFixture(t)
	for nonce := range uint64(2) {
		f.carry(1, batch(t, header(nonce, 0), "a"))
		f.order()
	}
	if err := f.Submit(batch(t, header(9, 0), "own")); err != nil {
		t.Fatal(err)
	}
	p := f.step(true).Draft.Payload
	f.write(3, p.Bytes())
	f.say(1, p.Votes()[1])
	if f.Size() != 3 {
		t.Errorf("after two signatures the log holds %d messages", f.Size())
	}
}

func TestVoteInACoveredFrameIsVoid(t *testing.T) {
	f := newFixture(t)
	second := Cut{3, 1, 0}
	f.write(2, NewPayload([]Vote{proposal(2, 1, second), vote(2, 1, second)}, nil, []*Batch{batch(t, header(1, 0), "a")}).Bytes())
	first := Cut{0, 1, 0}
	f.say(1, proposal(1, 1, first), vote(1, 1, first))
	f.say(3, vote(1, 1, first))
	f.carry(1, batch(t, header(2, 0), "b"))
	f.say(1, vote(2, 1, second))
	if f.Decided() != 1 {
		t.Errorf("%d instances are decided, one with a vote that a member starting from a snapshot never sees", f.Decided())
	}
}

func TestConviction(t *testing.T) {
	motion := Motion{Topic: Topic{MR, "name"}, Message: consensus.Message{Step: consensus.Step{Round: 1, Phase: 2}, Bottom: true}}
	for name, offence := range map[string][]byte{
		"repeated vote":   NewPayload([]Vote{vote(1, 2, nil)}, nil, nil).Bytes(),
		"earlier vote":    NewPayload([]Vote{vote(1, 1, nil)}, nil, nil).Bytes(),
		"repeated motion": NewPayload(nil, []Motion{motion}, nil).Bytes(),
		"round zero":      NewPayload([]Vote{vote(5, 0, nil)}, nil, nil).Bytes(),
		"empty":           NewPayload(nil, nil, nil).Bytes(),
		"garbage":         []byte("garbage"),
	} {
		for _, fromSnapshot := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", from a snapshot: ", fromSnapshot), func(t *testing.T) {
				f := newFixture(t)
				f.write(2, NewPayload([]Vote{vote(1, 2, nil)}, []Motion{motion}, nil).Bytes())
				f.say(1, proposal(1, 1, Cut{0, 1, 0}), vote(1, 1, Cut{0, 1, 0}))
				f.say(3, vote(1, 1, Cut{0, 1, 0}))
				if fromSnapshot {
					f.restart(f.Snapshot())
				}
				f.write(2, offence)
				f.carry(2, batch(t, header(1, 0), "after the end"))
				if len(f.convicted) != 1 || f.rb.Head(2).Position != 2 || !slices.Equal(f.Status().Convicted, []int{2}) {
					t.Errorf("%d convictions, and the stream ends at %d", len(f.convicted), f.rb.Head(2).Position)
				}
			})
		}
	}
}

func TestWindowsStopAStream(t *testing.T) {
	big := batch(t, header(1, 0), strings.Repeat("x", limit.MessageSize))
	for name, c := range map[string]struct {
		payload func(i uint64) *Payload
		read    uint64
	}{
		"bytes":     {func(uint64) *Payload { return NewPayload(nil, nil, []*Batch{big}) }, limit.WindowWeight / limit.MessageSize},
		"instances": {func(i uint64) *Payload { return NewPayload([]Vote{vote(i, 1, nil)}, nil, nil) }, limit.WindowInstances + 2},
		"rounds":    {func(i uint64) *Payload { return NewPayload([]Vote{vote(1, i, nil)}, nil, nil) }, 3},
		// Or a member at instance 1 would read, and might propose, frames that
		// one at instance 2 never could.
		"rounds of the next instance": {func(i uint64) *Payload { return NewPayload([]Vote{vote(2, i, nil)}, nil, nil) }, 3},
		"names": {func(i uint64) *Payload {
			return NewPayload(nil, []Motion{{Topic: Topic{BO, fmt.Sprint(i)}, Message: vote(0, 1, nil).Message}}, nil)
		}, limit.OpenAgreements + 1},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			for i := range c.read + 2 {
				f.write(2, c.payload(i+1).Bytes())
			}
			if got := f.streams[1].read().Position; got != c.read {
				t.Errorf("%d frames were read, want %d", got, c.read)
			}
		})
	}
}

func TestOwnBatchesStayInsideTheWindow(t *testing.T) {
	f := newFixture(t)
	message := strings.Repeat("x", limit.MessageSize)
	var err error
	for sequence := uint64(0); err == nil; sequence++ {
		err = f.Submit(batch(t, header(1, sequence), message))
	}
	if !errors.Is(err, ErrOverloaded) {
		t.Fatal(err)
	}
	for d := f.step(true).Draft; d != nil; d = f.step(true).Draft {
		f.write(3, d.Payload.Bytes())
	}
	f.now = f.now.Add(time.Minute)
	if d := f.step(true).Draft; f.self.weight > limit.WindowWeight || d == nil || len(d.Payload.Votes()) != 1 || len(d.Payload.Batches()) != 0 {
		t.Errorf("with %d unordered, the member cannot send a vote alone", f.self.weight)
	}
}

func TestLiarCannotSpinRoundsFreely(t *testing.T) {
	f := newFixture(t)
	f.carry(2, batch(t, header(1, 0), "a"))
	end := f.now.Add(time.Hour)
	for round := uint64(1); f.now.Before(end); round++ {
		f.say(2, vote(1, round, nil))
		e := f.step(true)
		for ; e.Draft == nil; e = f.step(true) {
			f.now = e.Again
		}
		f.write(3, e.Draft.Payload.Bytes())
	}
	if frames := len(f.self.frames); frames > limit.WindowFrames/32 {
		t.Errorf("an hour's partition took %d frames of the window's %d", frames, limit.WindowFrames)
	}
}

func TestSnapshotIgnoresWhatLiesBeyondTheCut(t *testing.T) {
	f := newFixture(t)
	say := func(sender int, name string, round uint64, phases ...consensus.Phase) {
		var motions []Motion
		for _, phase := range phases {
			motions = append(motions, Motion{Topic: Topic{BO, name}, Message: consensus.Message{Step: consensus.Step{Round: round, Phase: phase}, Value: "1"}})
		}
		f.write(sender, NewPayload(nil, motions, nil).Bytes())
	}
	say(1, "done", 1, 1, 2)
	say(2, "done", 1, 1, 2)
	say(1, "open", 1, 1, 2)
	f.carry(1, batch(t, header(1, 0), "a"))
	f.order()
	before := f.Snapshot()
	say(2, "open", 1, 1, 2)
	say(2, "new", 1, 1)
	f.carry(2, batch(t, header(1, 1), "b"))
	if _, early := f.Agreed(Topic{BO, "open"}); early || !bytes.Equal(before, f.Snapshot()) {
		t.Fatal("frames beyond the cut show")
	}
	f.order()
	after := f.Snapshot()
	f.restart(before)
	if !bytes.Equal(after, f.Snapshot()) {
		t.Error("replay from a snapshot gives another state")
	}
	for _, name := range []string{"done", "open"} {
		if value, _ := f.Agreed(Topic{BO, name}); value != "1" {
			t.Errorf("%s is decided as %q", name, value)
		}
	}
}

func TestEvictionLetsNoReplayIn(t *testing.T) {
	var table sessions
	table.init()
	open := func(nonce uint64) BatchHeader {
		h := header(nonce, 0)
		h.Session.Since = table.size
		if p := table.place(h, 1); p.Verdict != Ordered {
			t.Fatalf("fresh session %d: verdict %d", nonce, p.Verdict)
		}
		return h
	}
	old, busy := open(0), open(1)
	for nonce := range uint64(limit.Sessions) {
		open(nonce + 2)
		busy.Sequence++
		if table.place(busy, 1).Verdict != Ordered {
			t.Fatal("a session in use was forgotten")
		}
	}
	if got := table.place(old, 1).Verdict; got != Expired || len(table.table) != limit.Sessions || len(table.table[busy.Session].recent) > limit.BatchesInFlight {
		t.Errorf("a replay gets verdict %d, with %d sessions kept", got, len(table.table))
	}
	future := header(1<<40, 0)
	future.Session.Since = table.size + 1
	if table.place(future, 1).Verdict == Ordered {
		t.Error("a session from the future opened, and its eviction would lock all others out")
	}
}

func TestModestClientPassesAGreedyOnesBacklog(t *testing.T) {
	f := newFixture(t)
	message := strings.Repeat("x", limit.MessageSize)
	for sequence := range uint64(20) {
		if err := f.Submit(batch(t, header(1, sequence), message)); err != nil {
			t.Fatal(err)
		}
	}
	modest := batch(t, header(2, 0), "modest")
	if err := f.Submit(modest); err != nil {
		t.Fatal(err)
	}
	carried := f.step(true).Draft.Payload.Batches()
	greedy := slices.DeleteFunc(slices.Clone(carried), func(b *Batch) bool { return b == modest })
	if len(greedy) == len(carried) {
		t.Error("the first frame does not carry the modest client's batch")
	}
	for i, b := range greedy {
		if b.Sequence != uint64(i) {
			t.Errorf("the greedy client's batch %d is in place %d", b.Sequence, i)
		}
	}
}

func TestBatchOrderedElsewhereLeavesTheQueue(t *testing.T) {
	f := newFixture(t)
	b := batch(t, header(1, 0), "sent to two members")
	if err := f.Submit(b); err != nil {
		t.Fatal(err)
	}
	f.carry(1, b)
	f.order()
	if f.step(true).Draft != nil || f.Status().Queued != 0 {
		t.Error("the member still spends a frame on it")
	}
}

func TestFramesThatAProposalNamesAreFetchedInTime(t *testing.T) {
	f := newFixture(t)
	f.rb.Announced(1, nil)
	f.carry(1, batch(t, header(1, 0), "a"))
	hidden := Cut{1, 1, 0} // Member 2 has shown its frame to the coordinator alone.
	f.say(1, proposal(1, 1, hidden), vote(1, 1, hidden))
	for {
		e := f.step(true)
		if e.Draft != nil {
			t.Fatalf("the member votes %v without having asked", e.Draft.Payload.Votes())
		}
		if slices.Contains(e.Pulls, rbcast.Pull{Holder: 1, Sender: 2, First: 1}) {
			return
		}
		f.now = e.Again
	}
}

func TestPassedOverBatchLiftsTheLimitOnTimeouts(t *testing.T) {
	f := newFixture(t)
	f.carry(3, batch(t, header(1, 0), "passed over"))
	f.detector.Suspect(1, f.now)
	f.detector.Heard(1)
	for instance := uint64(1); instance <= 4; instance++ {
		if got := f.detector.Timeout(1, 1, f.now); got != time.Second {
			t.Fatalf("in instance %d the timeout is %v", instance, got)
		}
		f.carry(2, batch(t, header(2, 0), "the liar's"))
		cut, coordinator := Cut{0, uint64(len(f.written[2])), 0}, f.current.Coordinator(1)
		f.say(coordinator, proposal(instance, 1, cut), vote(instance, 1, cut))
		f.say(coordinator%3+1, vote(instance, 1, cut))
	}
	if got := f.detector.Timeout(1, 1, f.now); got != 2*time.Second {
		t.Errorf("with a batch starving, the timeout is %v", got)
	}
}

func TestBatchWithoutAPredecessorIsNotCarried(t *testing.T) {
	f := newFixture(t)
	submit := func(sequence uint64) error { return f.Submit(batch(t, header(1, sequence), "m")) }
	if err := submit(1); !errors.Is(err, ErrOutOfTurn) {
		t.Fatalf("got %v", err)
	}
	// The predecessor is in another's stream, in the queue, and in the draft.
	f.carry(1, batch(t, header(1, 0), "m"))
	err := errors.Join(submit(1), submit(2))
	f.step(true)
	f.now = f.now.Add(time.Minute)
	if f.step(true).Draft == nil || errors.Join(err, submit(3)) != nil {
		t.Errorf("a pipeline is refused: %v", err)
	}
}
