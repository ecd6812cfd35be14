package atomicbcast

import (
	"bytes"
	"crypto/ed25519"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

var (
	testCluster = [32]byte{7}
	testKey     = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
)

// counter is the public side of a wormhole whose ids are its frames' positions.
// These tests are about what certified frames say, so it passes them all.
type counter struct{}

func (counter) Verify(wormhole.Digest, wormhole.Certificate) error { return nil }
func (counter) Origin() wormhole.Mark                              { return wormhole.Mark{} }

// fixture is member 3 of 3. The test writes the other two streams.
type fixture struct {
	*Machine
	t         *testing.T
	window    Window
	now       time.Time
	written   map[int][]Frame
	decisions []*Decision
	convicted []Conviction
}

func testConfig() Config {
	group := rbcast.Group{Cluster: testCluster}
	for number := 1; number <= 3; number++ {
		group.Members = append(group.Members, rbcast.Member{Number: number, Wormhole: counter{}})
	}
	return Config{Group: group, Self: 3, Timeout: time.Second, Admit: func(Delivery) bool { return true }, Coin: func() bool { return true }}
}

func newFixture(t *testing.T) *fixture {
	t.Helper()
	f := &fixture{t: t, now: time.Unix(1000, 0), written: map[int][]Frame{}}
	f.restart(nil)
	return f
}

// restart goes on from a snapshot, and replays the frames after it.
func (f *fixture) restart(snapshot []byte) {
	f.t.Helper()
	cfg := testConfig()
	cfg.Window = f.window
	m, err := New(cfg, snapshot)
	if err != nil {
		f.t.Fatal(err)
	}
	f.Machine = m
	f.step(false)
}

// step offers all frames written so far, and steps until the machine is idle.
func (f *fixture) step(mayDraft bool) Effects {
	for {
		for sender, frames := range f.written {
			for _, v := range frames[f.rb.Head(sender).Position:] {
				if !f.rb.Offer(v) {
					break
				}
			}
		}
		e := f.Step(f.now, mayDraft)
		f.convicted = append(f.convicted, e.Convictions...)
		if e.Decision != nil {
			f.decisions = append(f.decisions, e.Decision)
		} else if len(e.Read) == 0 || e.Draft != nil {
			return e
		}
	}
}

// write appends a frame to a stream, as its bytes would arrive.
func (f *fixture) write(sender int, encoded []byte) {
	f.t.Helper()
	p, position := ParsePayload(encoded), uint64(len(f.written[sender])+1)
	p.Authenticate(func(batches []*Batch) []bool { return Authentic(testCluster, batches) })
	v, err := rbcast.Verify(f.cfg.Group, rbcast.Frame[*Payload]{Sender: sender, Position: position, Payload: p, Certificate: wormhole.Certificate{ID: position}})
	if err != nil {
		f.t.Fatal(err)
	}
	f.written[sender] = append(f.written[sender], v)
	f.step(false)
}

func (f *fixture) carry(sender int, batches ...*Batch) {
	f.t.Helper()
	f.write(sender, NewPayload(nil, nil, batches).Bytes())
}

func (f *fixture) say(sender int, votes ...Vote) {
	f.t.Helper()
	f.write(sender, NewPayload(votes, nil, nil).Bytes())
}

// order has the current instance decide all frames written so far.
func (f *fixture) order() {
	f.t.Helper()
	cut := Cut{uint64(len(f.written[1])), uint64(len(f.written[2])), uint64(len(f.written[3]))}
	instance, coordinator := f.instance, f.current.Coordinator(1)
	f.say(coordinator, proposal(instance, 1, cut), vote(instance, 1, cut))
	f.say(coordinator%3+1, vote(instance, 1, cut))
	if f.Decided() != instance {
		f.t.Fatalf("instance %d did not decide %v", instance, cut)
	}
}

func (f *fixture) verdicts() (verdicts []Verdict) {
	for _, d := range f.decisions[len(f.decisions)-1].Batches {
		verdicts = append(verdicts, d.Verdict)
	}
	return verdicts
}

func proposal(instance, round uint64, cut Cut) Vote {
	return Vote{instance, consensus.Message{Step: consensus.Step{Round: round, Phase: consensus.Phase1}, Value: cut.Value()}}
}

// vote is for ⊥ if cut is nil.
func vote(instance, round uint64, cut Cut) Vote {
	return Vote{instance, consensus.Message{Step: consensus.Step{Round: round, Phase: consensus.Phase2}, Value: cut.Value(), Bottom: cut == nil}}
}

func header(nonce, sequence uint64) BatchHeader {
	return BatchHeader{Session: Session{Client: ClientKey(testKey[ed25519.SeedSize:]), Nonce: nonce}, Sequence: sequence}
}

func batch(tb testing.TB, h BatchHeader, messages ...string) *Batch {
	tb.Helper()
	var list [][]byte
	for _, m := range messages {
		list = append(list, []byte(m))
	}
	b, err := NewBatch(testCluster, h, list, func(statement []byte) []byte { return ed25519.Sign(testKey, statement) })
	if err != nil {
		tb.Fatal(err)
	}
	return b
}

func forged(tb testing.TB, b *Batch) *Batch {
	tb.Helper()
	encoded := bytes.Clone(b.Bytes())
	encoded[len(encoded)-1]++
	changed, err := ParseBatch(encoded)
	if err != nil {
		tb.Fatal(err)
	}
	return changed
}
