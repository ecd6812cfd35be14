package logsim

import (
	"bytes"
	"slices"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/format/ledger"
)

// log is the order as the oracle knows it, with a model of the application.
type log struct {
	// authorized holds every batch that a listed client has signed.
	authorized map[string]bool
	// batches holds each ordered batch by its first index.
	batches map[uint64]ordered
	leaves  []ledger.Hash
	roots   map[uint64]ledger.Hash
	next    map[atomicbcast.Session]uint64
	model   digest

	// founding holds the features that were on from the start, and switches the entries
	// that added to them. unsupported holds the switches that must be refused.
	founding    feature.Set
	switches    []ordered
	unsupported map[string]bool
}

type ordered struct {
	*atomicbcast.Batch
	result []byte
	// A switch turns features on from an index.
	features feature.Set
	from     uint64
}

func newLog() log {
	return log{
		authorized: map[string]bool{}, batches: map[uint64]ordered{}, roots: map[uint64]ledger.Hash{}, next: map[atomicbcast.Session]uint64{},
		unsupported: map[string]bool{},
	}
}

// authorize makes a batch that may be ordered.
func (o *oracle) authorize(header atomicbcast.BatchHeader, messages ...[]byte) *atomicbcast.Batch {
	b := o.batch(cluster, header, signer(header.Session.Client), messages...)
	o.authorized[string(b.Bytes())] = true
	return b
}

func (r *run) batch(id [32]byte, header atomicbcast.BatchHeader, sign func([]byte) []byte, messages ...[]byte) *atomicbcast.Batch {
	b, err := atomicbcast.NewBatch(id, header, messages, sign)
	if err != nil {
		r.Fail("progress", "a batch cannot be made: %v", err)
	}
	return b
}

// audit reads the member's log up to size, as a client would.
func (o *oracle) audit(h *host, size uint64) {
	if first := h.replica.Store().Base().Size; h.audited < first {
		o.Count("started on a pruned log")
		h.audited = first
	}
	if h.audited > uint64(len(o.leaves)) {
		o.Fail("AB4", "member %d starts at entry %d, which no correct member has reached", h.number, h.audited)
	}
	for h.audited < size {
		index, encoded, err := h.replica.Log().Batch(h.audited)
		if h.excused(err) {
			return
		} else if err != nil || index != h.audited {
			o.Fail("recovery", "member %d cannot read the batch at index %d: it found index %d, %v", h.number, h.audited, index, err)
		}
		if index == uint64(len(o.leaves)) {
			o.extend(h, bytes.Clone(encoded))
		}
		b := o.batches[index]
		if !bytes.Equal(b.Bytes(), encoded) {
			o.Fail("AB4", "member %d has another batch at index %d than others", h.number, index)
		}
		if b.Kind != atomicbcast.Plain && !h.quirk.tainted {
			if result, err := h.replica.Result(b.Session, b.Sequence, index); err != nil || !bytes.Equal(result, b.result) {
				o.Fail("equal results", "member %d has the result %q at index %d, not %q: %v", h.number, result, index, b.result, err)
			}
		}
		h.audited += uint64(b.Len())
	}
}

func (o *oracle) extend(h *host, encoded []byte) {
	index := uint64(len(o.leaves))
	b, err := atomicbcast.ParseBatch(encoded)
	if err != nil || !(o.authorized[string(encoded)] || o.ownRejoin(b)) {
		o.Fail("RB3", "member %d ordered a batch at index %d that no listed client signed for this cluster", h.number, index)
	}
	switch next := o.next[b.Session]; {
	case b.Sequence < next:
		o.Fail("exactly once", "member %d ordered a client's message %d again, at index %d", h.number, b.Sequence, index)
	case b.Sequence > next:
		o.Fail("client order", "member %d ordered a client's message %d before its message %d", h.number, b.Sequence, next)
	}
	entry := ordered{Batch: b}
	if o.ownRejoin(b) {
		// The admin's changes must succeed, but this may come just after a removal.
		entry.result, _ = h.replica.Result(b.Session, b.Sequence, index) // audit asks again.
	}
	o.judgeSwitch(h, index, &entry)
	o.append(entry)
}

func (l *log) append(b ordered) {
	index := uint64(len(l.leaves))
	l.next[b.Session] += uint64(b.Len())
	l.leaves = append(l.leaves, b.Leaves()...)
	if len(b.features) > 0 {
		l.switches = append(l.switches, b)
	}
	if b.Kind == atomicbcast.Command {
		l.model.SetFeatures(l.featuresAt(index))
		entries, _ := atomicbcast.BatchEntries(b.Bytes()) // It has parsed before.
		for e := range entries {
			b.result = l.model.Apply(app.Command{Index: index, Client: clientName(e.Client), Data: e.Data})
		}
	}
	l.batches[index] = b
}

// truncate forgets the batches from index size on.
func (l *log) truncate(size uint64) {
	old := *l
	*l = newLog()
	l.authorized, l.founding, l.unsupported = old.authorized, old.founding, old.unsupported
	for uint64(len(l.leaves)) < min(size, uint64(len(old.leaves))) {
		l.append(old.batches[uint64(len(l.leaves))])
	}
}

// ownRejoin recognises the one batch that a replica signs by itself.
func (o *oracle) ownRejoin(b *atomicbcast.Batch) bool {
	return b.Kind == atomicbcast.Change && verify(b.Session.Client[:], b.Statement(cluster), b.Signature()) &&
		slices.ContainsFunc(o.hosts, func(h *host) bool { return h.key == b.Session.Client && !h.hole.Journaled() })
}

func (l *log) root(size uint64) ledger.Hash {
	if _, known := l.roots[size]; !known {
		l.roots[size] = ledger.RootOf(l.leaves[:size])
	}
	return l.roots[size]
}

// acknowledged checks an index that a client has come to believe.
func (o *oracle) acknowledged(c *client, b *atomicbcast.Batch, index uint64) {
	o.Count("client: acknowledged")
	if at, ok := o.batches[index]; !ok || !bytes.Equal(at.Bytes(), b.Bytes()) {
		o.Fail("receipt", "client %d believes that its message %d has index %d, and no correct member has it there", c.party, b.Sequence, index)
	}
	o.acknowledgedSize = max(o.acknowledgedSize, index+uint64(b.Len()))
	o.checkFresh()
	if o.eagerReads > 0 {
		o.eagerReads--
		o.askBarrier()
	}
}
