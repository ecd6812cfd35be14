package client

import (
	"bytes"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

const SafeIdle = safeIdle

func TestPatienceCannotBeStretchedByLateAnswers(t *testing.T) {
	p := newPatience(leastPatience)
	for range 100 {
		p.learn(p.limit-time.Millisecond, 0)
	}
	if p.limit != leastPatience {
		t.Fatalf("answers just in time stretched it to %v", p.limit)
	}
	p.learn(p.limit+time.Millisecond, time.Millisecond)
	if p.limit > leastPatience+10*time.Millisecond {
		t.Fatalf("an answer just too late stretched it to %v", p.limit)
	}
	p.learn(3*time.Second, 3*time.Second-p.limit)
	for range 100 {
		p.learn(3*time.Second, 0)
		if p.limit < 6*time.Second {
			t.Fatalf("a slow cluster is given %v", p.limit)
		}
	}
	for range 2 * calmWaits {
		p.learn(time.Millisecond, 0)
	}
	if p.limit != leastPatience {
		t.Fatalf("calm left it at %v", p.limit)
	}
}

func TestSpareCountsOnlyLinkedOrderingMembers(t *testing.T) {
	up := func(number int, linked ...int) MemberStatus {
		return MemberStatus{Member: number, State: StateOrdering, Linked: linked}
	}
	accusing := func(m MemberStatus) MemberStatus { m.Convicted = []int{3}; return m }
	for name, c := range map[string]struct {
		members []MemberStatus
		spare   int
	}{
		"all well":      {[]MemberStatus{up(1, 2, 3), up(2, 1, 3), up(3, 1, 2)}, 1},
		"one down":      {[]MemberStatus{up(1, 2), up(2, 1), {Member: 3}}, 0},
		"no links":      {[]MemberStatus{up(1), up(2), up(3, 1, 2)}, -1},
		"one accuser":   {[]MemberStatus{accusing(up(1, 2, 3)), up(2, 1, 3), up(3, 1, 2)}, 1},
		"f+1 accusers":  {[]MemberStatus{accusing(up(1, 2, 3)), accusing(up(2, 1, 3)), up(3, 1, 2)}, 0},
		"half of four":  {[]MemberStatus{up(1, 2), up(2, 1), {Member: 3}, {Member: 4}}, -1},
		"three of four": {[]MemberStatus{up(1, 2), up(2, 1, 3), up(3, 2), {Member: 4}}, 0},
	} {
		if got := (Status{Members: c.members, Needed: 2}).Spare(); got != c.spare {
			t.Errorf("%s: %d to spare, want %d", name, got, c.spare)
		}
	}
}

func FuzzAnswer(f *testing.F) {
	envelope, _ := wire.Seal(&wire.ClientResponse{Answer: &wire.ClientResponse_Refusal{Refusal: &wire.Refusal{Detail: "\x1b[2J\n\u202e"}}}, []byte("body"))
	var seed bytes.Buffer
	_, _ = envelope.WriteTo(&seed)
	f.Add(seed.Bytes())
	f.Fuzz(func(t *testing.T, b []byte) {
		a, _ := decodeAnswer(bytes.NewReader(b))
		if text := (refusalError{a.GetRefusal()}).Error(); strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
			t.Fatalf("a member's words reach the terminal as %q", text)
		}
	})
}

func FuzzPage(f *testing.F) {
	messages := [][]byte{[]byte("a"), nil, []byte("c")}
	batch, err := atomicbcast.NewBatch([32]byte{}, atomicbcast.BatchHeader{}, messages, func([]byte) []byte { return nil })
	if err != nil {
		f.Fatal(err)
	}
	checkpoint := ledger.Checkpoint{Size: 3, Root: ledger.RootOf(batch.Leaves())}
	f.Add(wire.AppendToPage(nil, batch.Bytes()), []byte{}, uint64(0), uint64(1))
	f.Fuzz(func(t *testing.T, body, proof []byte, first, from uint64) {
		page, _ := verifyPage(checkpoint, &wire.ReadResponse{First: first, Proof: proof}, body, from)
		for i, e := range page {
			if e.Index != from+uint64(i) || !bytes.Equal(e.Data, messages[e.Index]) {
				t.Fatalf("accepted %v", e)
			}
		}
	})
}

func FuzzProofText(f *testing.F) {
	f.Add(receipt{record: []byte("record"), index: 7, proof: make([]ledger.Hash, 2), note: []byte("note\n")}.text())
	f.Add(consistency{older: 3, proof: make([]ledger.Hash, 1), note: []byte("note\n")}.text())
	f.Fuzz(func(t *testing.T, saved []byte) {
		text, _ := restore(saved)
		if r, err := parseReceipt(text); err == nil && string(r.text()) != text {
			t.Fatalf("%q is a second form of %q", text, r.text())
		}
		if c, err := parseConsistency(text); err == nil && string(c.text()) != text {
			t.Fatalf("%q is a second form of %q", text, c.text())
		}
	})
}
