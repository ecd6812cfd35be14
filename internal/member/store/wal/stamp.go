package wal

import (
	"bytes"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

// The sync stamp is a file that says how much of the log is durable. Records say
// so too, but only of those before them: without the stamp, damage to the last
// records, or the loss of the last segment, would pass for a torn tail.
//
// It is written after each sync and not synced itself, so it is never ahead of
// the truth, and a power cut may leave it behind or torn. Close syncs it and
// renames it to folder.ClosedStamp, in which a bad checksum can only be damage.
const stampSize = 16

func encodeStamp(marker uint64, durable Address) []byte {
	w := make(codec.Writer, 0, stampSize)
	w.Uint32(folder.FormatVersion)
	w.Uint64(uint64(durable))
	w.Uint32(folder.Checksum(folder.PlaceSeed(marker, 0), w))
	return w
}

func decodeStamp(marker uint64, b []byte) (Address, bool) {
	r := codec.NewReader(b)
	r.Uint32() // the version is compared below, with the checksum
	durable := Address(r.Uint64())
	return durable, bytes.Equal(encodeStamp(marker, durable), b) && durable.Segment() <= folder.MaxSegment
}

func (l *Log) writeStamp(durable Address) error {
	return l.folder.Write(folder.Stamp, encodeStamp(l.marker, durable), 0)
}

// readStamp returns 0 if there is no sound stamp, which is damage only after a
// clean stop.
func (l *Log) readStamp(found folder.Listing) (Address, *diskerr.DamageError, error) {
	name := folder.Stamp
	if found.Has(folder.ClosedStamp) {
		name = folder.ClosedStamp
	}
	b := make([]byte, stampSize)
	if err := l.folder.Read(name, b, 0); err != nil && diskerr.AsDamage(err) == nil {
		return 0, nil, err
	}
	if durable, ok := decodeStamp(l.marker, b); ok {
		return durable, nil, nil
	}
	if name == folder.ClosedStamp {
		return 0, &diskerr.DamageError{File: name, Reason: "it does not match its checksum"}, nil
	}
	return 0, nil, nil
}

func (l *Log) closeStamp() error {
	if err := l.writeStamp(l.Durable()); err != nil {
		return err
	}
	return l.folder.Publish(folder.Stamp, folder.ClosedStamp)
}
