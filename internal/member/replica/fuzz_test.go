package replica

import (
	"crypto/ed25519"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/kv"
	"github.com/pawl-bft/pawl/internal/member/epoch"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// gullible passes every certificate, so that the fuzzer gets behind the checks.
type gullible struct{}

func (gullible) Verify(wormhole.Digest, wormhole.Certificate) error { return nil }
func (gullible) Origin() wormhole.Mark                              { return wormhole.Mark{} }

func firstRoster() *roster.Roster {
	first := &roster.Roster{Highest: 3, Writers: roster.Access{All: true}, Admins: roster.NewAdmins([]roster.Key{{9}}, 1)}
	for number := 1; number <= 3; number++ {
		first.Members = append(first.Members, roster.Member{Number: number, Key: roster.Key{byte(number)}})
	}
	return first
}

// openGullible opens member 1 of 3, linked to member 2, for which every signature
// is good.
func openGullible(tb testing.TB) *Replica {
	tb.Helper()
	r, err := Open(vfs.NewMem(), Config{
		Chain: roster.NewChain(firstRoster()), Member: 1, Key: roster.Key{1},
		Sign:        func([]byte) []byte { return make([]byte, ed25519.SignatureSize) },
		Verify:      func(ed25519.PublicKey, []byte, []byte) bool { return true },
		Verifier:    func(string, []byte) (wormhole.Verifier, error) { return gullible{}, nil },
		Coin:        func() bool { return true },
		Application: kv.New(), ClientName: func(roster.Key) string { return "client" },
		Timeout: time.Second, SnapshotInterval: 1 << 20, Retain: 1,
	}, time.Unix(1, 0))
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = r.Close() })
	r.Connected(2)
	return r
}

func FuzzMessage(f *testing.F) {
	signatures := roster.Signatures{2: make([]byte, ed25519.SignatureSize), 3: make([]byte, ed25519.SignatureSize)}
	next := firstRoster()
	next.Version, next.From = 1, 1
	var vouchers codec.Writer
	signatures.Encode(&vouchers)
	restart := roster.SignedRestart{Restart: roster.Restart{Streams: []roster.NewStream{{Member: 2}}}, Signatures: signatures}
	report := &wire.Report{
		Holdings: []*wire.Holding{{Stream: 2, Last: 300}}, Pruned: 5, Checkpoint: &wire.Signature{Subject: 1, Signature: signatures[2]},
		Blackout: &wire.Blackout{Gap: new(uint64(4)), Restart: restart.Bytes()},
	}
	for _, e := range []wire.Envelope{
		FrameEnvelope(rbcast.Frame[*atomicbcast.Payload]{
			Sender: 2, Position: 1, Payload: atomicbcast.NewPayload(nil, nil, nil), Certificate: wormhole.Certificate{ID: 1},
		}),
		frameEnvelope(store.Frame{Stream: 2, Position: 1}, true),
		recordEnvelope(wire.Record_KIND_HANDOVER, roster.Handover{Roster: next, Signatures: signatures}.Bytes()),
		recordEnvelope(wire.Record_KIND_RESTART, restart.Bytes()),
		recordEnvelope(wire.Record_KIND_WAIVER, (&roster.Change{Op: roster.Waive, Absent: []int{3}}).Bytes()),
		seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Report{Report: report}}, nil),
		seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Pull{Pull: &wire.Pull{Stream: 1, First: 1}}}, nil),
		seal(&wire.MemberMessage{Kind: &wire.MemberMessage_SnapshotPull{}}, nil),
		seal(&wire.MemberMessage{Kind: &wire.MemberMessage_ChunkPull{ChunkPull: &wire.Chunk{Instance: 1}}}, nil),
		seal(&wire.MemberMessage{Kind: &wire.MemberMessage_SnapshotOffer{SnapshotOffer: &wire.SnapshotOffer{Vouchers: vouchers}}},
			store.Manifest{SnapshotInfo: store.SnapshotInfo{Instance: 9}, Length: 1, ChunkSize: 1, Chunks: [][32]byte{{}}}.Bytes()),
	} {
		f.Add(e.Header, e.Body)
	}
	f.Fuzz(func(t *testing.T, header, body []byte) {
		r := openGullible(t)
		m, err := r.Decode(wire.Envelope{Header: header, Body: body})
		if err != nil {
			return
		}
		for second := range int64(3) {
			r.Receive(2, m)
			e, err := r.Step(time.Unix(1+10*second, 0))
			// Only a restart that every member has signed may stop a replica.
			if err != nil && len(r.records.Restarts)+len(r.Chain().Latest().Restarts) == 0 {
				t.Fatalf("a peer's message stopped the replica: %v", err)
			}
			for _, a := range e.Serve {
				for e := range a.Envelopes {
					if len(e.Header) == 0 {
						t.Fatal("an answer has no header")
					}
				}
			}
		}
	})
}

func FuzzSnapshotState(f *testing.F) {
	r := openGullible(f)
	r.results.add(atomicbcast.Delivery{}, []byte("result"))
	var w codec.Writer
	r.epochs.Encode(&w)
	r.results.write(&w)
	f.Add([]byte(w))
	f.Fuzz(func(t *testing.T, state []byte) {
		var rs results
		rd := codec.NewReader(state)
		table := epoch.Decode(epoch.Config{}, rd)
		rs.restore(rd)
		if rd.Close() != nil {
			return
		}
		var again codec.Writer
		table.Encode(&again)
		rs.write(&again)
		if string(again) != string(state) {
			t.Fatal("a second encoding was accepted")
		}
	})
}
