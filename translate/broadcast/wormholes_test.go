package broadcast

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// counter passes every certificate. Checking them is the business of package rbcast.
type counter struct{}

func (counter) Verify(wormhole.Digest, wormhole.Certificate) error { return nil }
func (counter) Origin() wormhole.Mark                              { return wormhole.Mark{} }

func config(members int) Wormholes {
	cfg := Wormholes{Group: Group{Self: 1, Members: members, Faults: 1}}
	for range members {
		cfg.Verifiers = append(cfg.Verifiers, counter{})
	}
	return cfg
}

func frameMessage(position uint64, payload []byte) []byte {
	return message{kind: kindFrame, frame: frame{Sender: 2, Position: position, Payload: payload, Certificate: wormhole.Certificate{ID: position}}}.bytes()
}

func TestRefusals(t *testing.T) {
	for want, change := range map[string]func(*Wormholes){
		"2t+1 = 5":        func(c *Wormholes) { c.Group.Faults = 2 },
		"no member 4":     func(c *Wormholes) { c.Group.Self = 4 },
		"-1 faults":       func(c *Wormholes) { c.Group.Faults = -1 },
		"give 1 to 31":    func(c *Wormholes) { c.Group.Members = 32 },
		"2 verifiers":     func(c *Wormholes) { c.Verifiers = c.Verifiers[1:] },
		"has no verifier": func(c *Wormholes) { c.Verifiers[1] = nil },
	} {
		cfg := config(3)
		change(&cfg)
		if _, err := OverWormholes(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error with %q, got %v", want, err)
		}
	}
}

func TestStreamsStartAtTheMarks(t *testing.T) {
	cfg := config(3)
	cfg.Marks = []wormhole.Mark{{ID: 7}, {}, {}}
	for id, continues := range map[uint64]bool{8: true, 1: false} {
		b, _ := OverWormholes(cfg)
		b.Send([]byte("payload"))
		if e, _ := b.Step(time.Unix(1, 0)); e.Draft == nil || e.Draft.After.ID != 7 || b.Ready() {
			t.Fatalf("the draft is %+v", e.Draft)
		}
		b.Certified(wormhole.Certificate{ID: id})
		if _, err := b.Step(time.Unix(1, 0)); (err == nil) != continues {
			t.Errorf("a certificate with id %d: %v", id, err)
		}
	}
}

func TestHistoryIsBounded(t *testing.T) {
	var h history
	encoded := make([]byte, MaxPayload)
	for range Retain/MaxPayload + 10 {
		h.add(encoded)
	}
	if answer := len(h.answer(11)) * MaxPayload; h.size > Retain || h.answer(10) != nil || answer < rbcast.PullBytes || answer > 2*rbcast.PullBytes {
		t.Errorf("%d bytes are kept, %d frames pruned, and a pull gets %d bytes", h.size, h.pruned, answer)
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(frameMessage(1, []byte("payload")))
	f.Add(message{kind: kindAnnounce, holdings: []rbcast.Holding{{Sender: 3, Last: 900}}}.bytes())
	f.Add(message{kind: kindPull, pull: rbcast.Pull{Sender: 2, First: 1}}.bytes())
	f.Fuzz(func(t *testing.T, encoded []byte) {
		if m, err := parse(encoded); err == nil && !bytes.Equal(m.bytes(), encoded) {
			t.Errorf("%x is written back as %x", encoded, m.bytes())
		}
		b, _ := OverWormholes(config(3))
		_ = b.Receive(2, encoded)
		b.Next(2)
		if _, err := b.Step(time.Unix(1, 0)); err != nil {
			t.Errorf("a message stopped the member: %v", err)
		}
	})
}
