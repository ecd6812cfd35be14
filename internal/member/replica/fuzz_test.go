package replica

import (
	"crypto/ed25519"
	"errors"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/kv"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// gullible passes every certificate, so that the fuzzer gets behind the checks.
type gullible struct{ origin wormhole.Mark }

func (gullible) Verify(wormhole.Digest, wormhole.Certificate) error { return nil }
func (g gullible) Origin() wormhole.Mark                            { return g.origin }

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
	r := openMember(tb, 1)
	r.Connected(2)
	return r
}

func openMember(tb testing.TB, member int) *Replica {
	tb.Helper()
	return openFolder(tb, member, vfs.NewMem(), wormhole.Mark{})
}

// openFolder opens a member of 3 whose wormholes all start at origin.
func openFolder(tb testing.TB, member int, folder vfs.FS, origin wormhole.Mark) *Replica {
	tb.Helper()
	r, err := Open(folder, Config{
		Chain: roster.NewChain(firstRoster()), Member: member, Key: roster.Key{byte(member)},
		Sign:        func([]byte) []byte { return make([]byte, ed25519.SignatureSize) },
		Verify:      func(ed25519.PublicKey, []byte, []byte) bool { return true },
		Verifier:    func(string, []byte) (wormhole.Verifier, error) { return gullible{origin}, nil },
		Coin:        func() bool { return true },
		Application: kv.New(), ClientName: func(roster.Key) string { return "client" },
		Timeout: time.Second, SnapshotInterval: 1 << 20, Retain: 1,
	}, time.Unix(1, 0))
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = r.Close() })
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
		parcel(wire.Record_KIND_HANDOVER, roster.Handover{Roster: next, Signatures: signatures}.Bytes()),
		parcel(wire.Record_KIND_RESTART, restart.Bytes()),
		parcel(wire.Record_KIND_WAIVER, (&roster.Change{Op: roster.Waive, Absent: []int{3}}).Bytes()),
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
			if err != nil && len(r.records.restarts)+len(r.Chain().Latest().Restarts) == 0 {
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

func FuzzRecords(f *testing.F) {
	r := openGullible(f)
	r.records.latch = &roster.SignedRestart{}
	r.records.restarts = []roster.SignedRestart{{Waiver: &roster.Change{}}}
	r.saveRecords()
	content, err := readFile(r.fs, recordsFile)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(content)
	f.Fuzz(func(t *testing.T, content []byte) {
		r := openGullible(t)
		if r.records.decode(content, r.cfg.Verify) != nil {
			return
		}
		if r.saveRecords(); r.err != nil || openGullible(t).records.decode(mustRead(t, r.fs), r.cfg.Verify) != nil {
			t.Fatalf("accepted records cannot be saved and read again: %v", r.err)
		}
	})
}

func mustRead(t *testing.T, fs vfs.FS) []byte {
	t.Helper()
	content, err := readFile(fs, recordsFile)
	if err != nil {
		t.Fatal(err)
	}
	return content
}

func FuzzSnapshotState(f *testing.F) {
	r := openGullible(f)
	r.results.add(atomicbcast.Delivery{}, []byte("result"))
	var w codec.Writer
	r.seating.write(&w)
	r.results.write(&w)
	f.Add([]byte(w))
	f.Fuzz(func(t *testing.T, state []byte) {
		var s seating
		var rs results
		rd := codec.NewReader(state)
		s.restore(rd)
		if rs.restore(rd); rd.Close() != nil {
			return
		}
		var again codec.Writer
		s.write(&again)
		if rs.write(&again); string(again) != string(state) {
			t.Fatal("a second encoding was accepted")
		}
	})
}

func TestDamagedRecordsFileIsNamed(t *testing.T) {
	fs := vfs.NewMem()
	if err := writeFile(fs, recordsFile, []byte("content")); err != nil {
		t.Fatal(err)
	}
	file, err := fs.Open(recordsFile)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := file.WriteAt([]byte("x"), 3); err != nil {
		t.Fatal(err)
	}
	if damage, err := Check(fs); err != nil || len(damage) != 1 || damage[0].File != recordsFile {
		t.Errorf("the check finds %v, %v", damage, err)
	}
	if _, err := readFile(fs, recordsFile); !errors.As(err, new(*store.DamageError)) {
		t.Errorf("reading gives %v", err)
	}
}
