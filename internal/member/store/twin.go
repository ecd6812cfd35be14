package store

import (
	"bytes"
	"fmt"

	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// A twin file holds two checksummed copies of something small, and is only ever
// replaced whole. No peer can mend these files, so each carries its own spare.
const (
	twinMagic    = "pawl"
	twinHeader   = 12 // magic, version, length
	maxTwinBytes = 64 << 20
)

func encodeTwin(name string, content []byte) []byte {
	b := be.AppendUint32([]byte(twinMagic), formatVersion)
	b = append(be.AppendUint32(b, uint32(len(content))), content...)
	b = be.AppendUint32(b, checksum(checksum(0, []byte(name)), b))
	return append(b, b...)
}

// decodeTwin returns the content if either copy is sound. It returns damage
// unless both are.
func decodeTwin(name string, b []byte) (content []byte, damage *DamageError, err error) {
	for _, start := range []int{0, len(b) / 2} {
		c := b[start:]
		if len(c) < twinHeader+4 || uint64(be.Uint32(c[8:])) > uint64(len(c)-twinHeader-4) {
			continue
		}
		end := twinHeader + int(be.Uint32(c[8:]))
		if string(c[:4]) != twinMagic || checksum(checksum(0, []byte(name)), c[:end]) != be.Uint32(c[end:]) {
			continue
		}
		if v := be.Uint32(c[4:]); v != formatVersion {
			return nil, nil, fmt.Errorf("%w: %s has format version %d, and this program reads version %d: run the release that wrote it", ErrForeign, name, v, formatVersion)
		}
		if start > 0 || !bytes.Equal(c[:end+4], c[end+4:]) {
			damage = &DamageError{File: name, Reason: "one of its two copies is wrong"}
			if start == 0 {
				damage.Offset = int64(end + 4)
			}
		}
		return c[twinHeader:end], damage, nil
	}
	return nil, nil, &DamageError{File: name, Reason: "both of its copies are wrong"}
}

// readTwin returns damage that the spare copy made up for apart from err.
func (s *Store) readTwin(name string) (content []byte, damage *DamageError, err error) {
	defer s.files.forget(name)
	// One handle gives the size and the bytes, as the file may be replaced.
	var b []byte
	err = s.files.with(name, s.fs.Open, func(f vfs.File) error {
		size, err := f.Size()
		if err == nil {
			b = make([]byte, min(size, 2*(maxTwinBytes+twinHeader+4)))
			_, err = f.ReadAt(b, 0)
		}
		return err
	})
	if err != nil {
		return nil, nil, readFailure(name, 0, err)
	}
	return decodeTwin(name, b)
}

// writeTwin replaces a file atomically and durably.
func (s *Store) writeTwin(name string, content []byte) error {
	if len(content) > maxTwinBytes {
		return fmt.Errorf("%s would hold %d bytes, and the limit is %d", name, len(content), maxTwinBytes)
	}
	temp := s.tempName()
	if err := s.files.write(temp, encodeTwin(name, content), 0); err != nil {
		return err
	}
	if err := s.files.sync(temp); err != nil {
		return err
	}
	if err := s.files.rename(temp, name); err != nil {
		return err
	}
	return s.files.syncDir()
}

// tempName returns a name that is free, as Open removes all such files first.
func (s *Store) tempName() string { return fileName(tempFile, s.temps.Add(1)) }
