package store

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/index"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
)

// meta says whose folder this is and where its log starts. Replacing the file
// is the one step that commits a prune or an install. A meta is never changed
// once it is published.
type meta struct {
	cluster    [32]byte
	member     int
	marker     uint64
	indexSlots uint64
	// installing says that base came from a transfer, and that Open has yet to
	// clear away the old log; keepAside says to rename it and not remove it.
	installing, keepAside bool
	// writtenOff lists bad parts of the log that have been reported. Records
	// are never written over, so this is how a mended folder comes to be clean.
	// A frame that was lost there stays damaged until it is mended.
	writtenOff []wal.Extent
	// base is the inventory at which the log starts.
	base *inventory
}

func (m *meta) encode() []byte {
	w := make(codec.Writer, 0, 256)
	w.Fixed(m.cluster[:])
	w.Uint64(uint64(m.member))
	w.Uint64(m.marker)
	w.Uint64(m.indexSlots)
	w.Bool64(m.installing)
	w.Bool64(m.keepAside)
	w.Count64(len(m.writtenOff))
	for _, e := range m.writtenOff {
		w.Uint64(uint64(e.From))
		w.Uint64(uint64(e.To))
	}
	m.base.encode(&w)
	return w
}

func decodeMeta(b []byte) (*meta, error) {
	r, m := codec.NewReader(b), new(meta)
	r.Fixed(m.cluster[:])
	m.member = int(r.Uint64UpTo(folder.MaxStream))
	m.marker = r.Uint64()
	m.indexSlots = r.Uint64UpTo(maxIndexSlots)
	m.installing = r.Bool64()
	m.keepAside = r.Bool64()
	for range r.Count64(16) {
		m.writtenOff = append(m.writtenOff, wal.Extent{From: wal.Address(r.Uint64()), To: wal.Address(r.Uint64())})
	}
	m.base = decodeInventory(r)
	r.Require(m.indexSlots > 0, "an index file has no slots")
	r.Require(m.base.keepFrom > 0, "the log has no first segment")
	r.Require(!m.installing || m.base.manifest != nil, "an install has no snapshot")
	return m, malformed(r.Close())
}

func (m *meta) isWrittenOff(e wal.Extent) bool {
	return slices.ContainsFunc(m.writtenOff, func(w wal.Extent) bool { return w.From <= e.From && e.To <= w.To })
}

// isNewDamage reports whether a piece of the log is bad and has not been reported.
func (m *meta) isNewDamage(p wal.Piece) bool { return p.Fault != "" && !m.isWrittenOff(p.Extent) }

// rebase makes an inventory the start of the log. If it asks for segments that the
// old base has given up, the old base's choice of segments stays.
func (m *meta) rebase(inv inventory) {
	if inv.keepFrom < m.base.keepFrom {
		inv.keepFrom, inv.pinned = m.base.keepFrom, m.base.pinned
	}
	m.base = &inv
}

// metaFile keeps the meta in memory equal to the one on disk.
type metaFile struct {
	folder  *folder.Folder
	indexes *index.Set

	replacing sync.Mutex // held while the file is written
	published atomic.Pointer[meta]
}

func (f *metaFile) current() *meta { return f.published.Load() }

func (f *metaFile) base() *inventory { return f.current().base }

// publish shows the new base before the indexes refuse what lies below it, so that
// a reader who is told ErrPruned finds a base that explains it.
func (f *metaFile) publish(m *meta) {
	f.published.Store(m)
	f.indexes.Prune(m.base.indexes)
}

// update changes a copy of the meta, makes it durable and publishes it.
func (f *metaFile) update(change func(*meta)) error {
	f.replacing.Lock()
	defer f.replacing.Unlock()
	if err := f.folder.Err(); err != nil {
		return err
	}
	m := *f.current()
	m.writtenOff = slices.Clone(m.writtenOff)
	change(&m)
	m.writtenOff = slices.DeleteFunc(m.writtenOff, func(e wal.Extent) bool { return !m.base.keeps(e.From.Segment()) })
	if err := f.folder.WriteTwin(folder.Meta, m.encode()); err != nil {
		return f.folder.Fail(err)
	}
	if m.installing {
		// Memory still describes the old log, which only Open can replace.
		f.folder.EndWrites()
	} else {
		f.publish(&m)
	}
	return nil
}

// writeOff records that bad parts of the log have been reported.
func (f *metaFile) writeOff(bad []wal.Extent) error {
	if len(bad) == 0 || f.folder.ReadOnly() {
		return nil
	}
	return f.update(func(m *meta) { m.writtenOff = append(m.writtenOff, bad...) })
}

// writeOffAround writes off all that is bad in the segment of a damaged frame,
// so that mending a whole segment scans it once.
func (f *metaFile) writeOffAround(log *wal.Log, d *DamageError) error {
	file, _ := folder.ParseName(d.File)
	start, m := wal.SegmentStart(file.Numbers[0]), f.current()
	at := start + wal.Address(d.Offset)
	if file.Kind != folder.Segment || m.isWrittenOff(wal.Extent{From: at, To: at + 1}) {
		return nil
	}
	var bad []wal.Extent
	for p, err := range log.Scan(start, log.Durable()) {
		if err != nil {
			return err
		}
		if m.isNewDamage(p) {
			bad = append(bad, p.Extent)
		}
	}
	return f.writeOff(bad)
}
