package store

import "github.com/pawl-bft/pawl/internal/member/diskerr"

// The mark says how much of the log is durable. Records say so too, but only of
// those before them: without the mark, damage to the last records, or the loss
// of the last file, would pass for a torn tail.
//
// It is written after each sync and not synced itself, so it is never ahead of
// the truth, and a power cut may leave it behind or torn. Close syncs it and
// renames it to closedFile, in which a bad checksum can only be damage.
const markSize = 16

func encodeMark(marker uint64, durable address) []byte {
	b := be.AppendUint64(be.AppendUint32(make([]byte, 0, markSize), formatVersion), uint64(durable))
	return be.AppendUint32(b, checksum(placeSeed(marker, 0), b))
}

func decodeMark(marker uint64, b [markSize]byte) (address, bool) {
	durable := address(be.Uint64(b[4:]))
	return durable, string(encodeMark(marker, durable)) == string(b[:]) && durable.segment() <= maxSegment
}

func (s *Store) writeMark(durable address) error {
	return s.files.write(markFile, encodeMark(s.marker, durable), 0)
}

// readMark returns 0 if there is no sound mark.
func (r *recovery) readMark() (address, error) {
	name := markFile
	if r.has(closedFile) {
		name = closedFile
	}
	var b [markSize]byte
	if err := r.files.read(name, b[:], 0); err != nil && diskerr.AsDamage(err) == nil {
		return 0, err
	}
	durable, ok := decodeMark(r.marker, b)
	if ok {
		return durable, nil
	}
	if name == closedFile {
		r.note(&DamageError{File: name, Reason: "it does not match its checksum"})
	}
	return 0, nil
}

func (s *Store) closeMark() error {
	if err := s.writeMark(s.durable); err != nil {
		return err
	}
	if err := s.files.sync(markFile); err != nil {
		return err
	}
	if err := s.files.rename(markFile, closedFile); err != nil {
		return err
	}
	return s.files.syncDir()
}
