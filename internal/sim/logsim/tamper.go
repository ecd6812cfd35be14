package logsim

import (
	"bytes"
	"crypto/sha256"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/sim"
)

// tamper returns what the liar sends in place of e, if anything.
func (l *liar) tamper(to *host, e wire.Envelope) (wire.Envelope, bool) {
	switch {
	case to.liar != nil:
		return e, true
	case l.does(selective):
		return e, !slices.Contains(l.shunned, to.party)
	case l.does(garbage) && l.Chance(0.1):
		return wire.Envelope{Header: l.corrupt(e.Header), Body: l.corrupt(e.Body)}, true
	}
	holdings, chunks, replies := l.does(falseHoldings), l.does(falseChunks), l.does(falseReplies)
	manifests := l.does(falseManifests) || l.Adversary == wrongApplication
	folder := l.does(falseFolder)
	var m wire.MemberMessage
	if !(folder || holdings || chunks || replies || manifests || l.plotting() || l.withholding != nil) || proto.Unmarshal(e.Header, &m) != nil {
		return e, true
	}
	if l.withholding != nil && !l.withhold(to, &m) {
		return e, false
	}
	// A newcomer must not hear of a restart from the liar.
	if l.courts(to) && m.GetRecord() != nil {
		return e, false
	}
	switch kind := m.GetKind().(type) {
	case *wire.MemberMessage_Frame:
		l.keep(e)
	case *wire.MemberMessage_Report:
		if l.plotting() {
			l.mislead(to, kind.Report)
		}
		if folder {
			l.misreportFolder(kind.Report)
		}
		if holdings {
			l.boast(kind.Report)
		}
		if manifests {
			l.feign(kind.Report)
		}
	case *wire.MemberMessage_SnapshotOffer:
		if l.oldOffer == nil {
			l.oldOffer = new(e)
		}
		if chunks && l.Chance(0.3) {
			return *l.oldOffer, true
		} else if chunks || manifests {
			e.Body = l.falseManifest(kind.SnapshotOffer, e.Body)
		}
	case *wire.MemberMessage_Chunk:
		if chunks {
			e.Body = falseChunk(e.Body)
		}
	case *wire.MemberMessage_Checkpoint:
		if replies {
			kind.Checkpoint.Signature = signer(l.key)(ledger.Checkpoint{Size: kind.Checkpoint.GetSubject()}.Text(cluster))
		}
	case *wire.MemberMessage_Record:
		if replies && kind.Record.GetKind() == wire.Record_KIND_CHECKPOINT {
			e.Body = l.falseNote(ledger.Checkpoint{Size: l.cosigned.Size})
		}
	}
	return seal(&m, e.Body), true
}

// overhear lets a liar with a plan look at what a correct member sends it.
func (l *liar) overhear(from *host, e wire.Envelope) {
	var m wire.MemberMessage
	if (l.plot == nil && l.withholding == nil) || proto.Unmarshal(e.Header, &m) != nil {
		return
	}
	switch {
	case m.GetFrame() != nil:
		l.keep(e)
	case m.GetReport() != nil:
		l.overhearReport(from, m.GetReport())
	case m.GetChunkPull() != nil && l.withholding != nil:
		l.overhearChunkPull(from)
	}
}

func (l *liar) corrupt(b []byte) []byte {
	if len(b) == 0 || l.Chance(0.3) {
		return b
	}
	b = bytes.Clone(b)
	i := l.Rand.IntN(len(b))
	b[i] ^= 1 << l.Rand.IntN(8)
	return sim.Pick(l.World, b, b, b[:i])
}

// boast claims frames that it will not serve, progress that nobody has made, and a full disk.
func (l *liar) boast(r *wire.Report) {
	r.DiskFull = true
	more := func() uint64 { return sim.Pick[uint64](l.World, 0, 1, 1000, 1<<63) }
	for _, h := range r.GetHoldings() {
		h.Last += more()
	}
	r.Decided += more()
	r.Pruned += more()
	r.Fetching += more()
	r.Cosigned += more()
	if l.Chance(0.2) {
		r.Epoch += more()
		r.Roster += more()
		r.Blackout = &wire.Blackout{Gap: new(more())}
	}
}

func falseChunk(chunk []byte) []byte {
	chunk = bytes.Clone(chunk)
	if len(chunk) > 0 {
		chunk[len(chunk)-1]++
	}
	return chunk
}

// falseManifest describes a snapshot with another application state. It matches
// the false chunk that all liars serve, and all of them vouch for it.
func (l *liar) falseManifest(offer *wire.SnapshotOffer, body []byte) []byte {
	m, err := store.ParseManifest(body)
	if err != nil {
		return body
	}
	last := len(m.Chunks) - 1
	chunk, err := l.replica.Store().ReadChunk(m.Instance, last)
	if err != nil {
		return body
	}
	l.Count("transfer: false manifest")
	m.Chunks[last] = sha256.Sum256(falseChunk(chunk))
	var vouchers codec.Writer
	l.collude(roster.SnapshotStatement(cluster, m.Sum())).Encode(&vouchers)
	offer.Vouchers = vouchers
	return m.Bytes()
}

// collude has every liar sign. Sometimes one also signs in the others' names.
func (l *liar) collude(statement []byte) roster.Signatures {
	signatures, impersonate := roster.Signatures{}, l.Chance(0.3)
	for _, h := range l.hosts[:l.Nodes] {
		if h.liar != nil {
			signatures[h.number] = signer(h.key)(statement)
		} else if impersonate {
			signatures[h.number] = signer(l.key)(statement)
		}
	}
	return signatures
}

// falseNote bears the liars' signatures, perhaps with the last one twice.
func (l *liar) falseNote(c ledger.Checkpoint) []byte {
	signatures, committee := l.collude(c.Text(cluster)), l.first.Committee(verify)
	for number := range l.Nodes + 1 {
		if signatures[number] == nil {
			delete(committee.Keys, number)
		}
	}
	cosigned, err := committee.Assemble(c, signatures)
	if err != nil {
		l.Fail("receipt", "signatures cannot be made into a note: %v", err)
	}
	note := cosigned.Note
	if l.Chance(0.3) {
		note = append(note, note[bytes.LastIndexByte(note[:len(note)-1], '\n')+1:]...)
	}
	return note
}

// swallows reports whether the liar keeps a client's batch from its replica. It
// may claim that the batch is the whole log, with a proof that would be sound.
func (l *liar) swallows(client int, b *atomicbcast.Batch) bool {
	l.seen = append(l.seen, b)
	if l.does(falseReplies) && l.Chance(0.6) {
		note := l.falseNote(ledger.Checkpoint{Size: uint64(b.Len()), Root: ledger.RootOf(b.Leaves())})
		l.front.Send(l.party, client, exchange{b, &receipt{note: note}})
		return true
	}
	// One that claims a full disk takes no batch, so the others must.
	return l.does(censor) || l.Adversary == falseHoldings
}
