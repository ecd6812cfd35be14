package store

import (
	"bytes"
	"maps"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/index"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
)

func (inv *inventory) encode(w *codec.Writer) {
	var manifest []byte
	if inv.manifest != nil {
		manifest = inv.manifest.Bytes()
	}
	w.Bytes64(manifest)
	w.Bytes64(inv.checkpoint)
	w.Uint64(uint64(inv.end))
	w.Uint64(inv.indexes.Runs)
	w.Uint64(inv.keepFrom)
	w.Count64(len(inv.pinned))
	for _, segment := range inv.pinned {
		w.Uint64(segment)
	}
	w.Count64(len(inv.indexes.Streams))
	for _, number := range slices.Sorted(maps.Keys(inv.indexes.Streams)) {
		w.Uint64(uint64(number))
		encodeStream(w, inv.indexes.Streams[number])
	}
	w.Count64(len(inv.indexes.Levels))
	for _, l := range inv.indexes.Levels {
		w.Uint64(l.End)
		w.Uint64(l.First)
	}
}

func decodeInventory(r *codec.Reader) *inventory {
	inv := &inventory{indexes: index.State{Streams: map[int]index.StreamState{}}}
	if b := r.Bytes64(); len(b) > 0 {
		m, err := ParseManifest(b)
		if err != nil {
			r.Fail(err)
		}
		inv.manifest, inv.indexes.Entries = &m, m.Size
	}
	inv.checkpoint = ownCopy(r.Bytes64())
	inv.end = wal.Address(r.Uint64())
	r.Require(inv.end.Segment() >= 1 && inv.end.Segment() <= folder.MaxSegment, "the log ends in no segment")
	inv.indexes.Runs = r.Uint64UpTo(folder.MaxNumber)
	inv.keepFrom = r.Uint64UpTo(inv.end.Segment())
	for range r.Count64(8) {
		inv.pinned = append(inv.pinned, r.Uint64UpTo(inv.keepFrom))
	}
	previous := 0
	for range r.Count64(40) {
		number := int(r.Uint64UpTo(folder.MaxStream))
		r.Require(number > previous, "streams are out of order")
		inv.indexes.Streams[number] = decodeStream(r, inv.end)
		previous = number
	}
	for range r.Uint64UpTo(index.MaxHeight + 1) {
		end := r.Uint64UpTo(folder.MaxNumber)
		inv.indexes.Levels = append(inv.indexes.Levels, index.Level{First: r.Uint64UpTo(end), End: end})
	}
	return inv
}

func encodeStream(w *codec.Writer, st index.StreamState) {
	w.Uint64(st.Last)
	w.Uint64(st.Covered)
	w.Bool64(st.WasCut)
	w.Count64(len(st.Drafts))
	for _, d := range st.Drafts {
		w.Uint64(d.Position)
		w.Uint64(uint64(d.At))
	}
}

func decodeStream(r *codec.Reader, logEnd wal.Address) (st index.StreamState) {
	st.Last = r.Uint64UpTo(folder.MaxNumber)
	st.Covered = r.Uint64UpTo(st.Last)
	st.WasCut = r.Bool64()
	for range r.Count64(16) {
		st.Drafts = append(st.Drafts, index.Draft{Position: r.Uint64UpTo(folder.MaxNumber), At: wal.Address(r.Uint64UpTo(uint64(logEnd)))})
	}
	return st
}

// ownCopy returns bytes that do not alias b, and nil if there are none.
func ownCopy(b []byte) []byte {
	if len(b) == 0 {
		return nil
	}
	return bytes.Clone(b)
}
