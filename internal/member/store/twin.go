package store

import (
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// readTwin reads a small file. If one of its two copies is wrong, it returns the
// content of the other together with the damage.
func (s *Store) readTwin(name string) (content []byte, damage *DamageError, err error) {
	defer s.files.forget(name)
	var b []byte
	err = s.files.with(name, s.fs.Open, func(f vfs.File) error {
		b, err = twin.Load(f)
		return err
	})
	if err != nil {
		return nil, nil, diskerr.ReadFailed(name, 0, err)
	}
	return twin.Decode(name, b)
}

// writeTwin replaces a small file atomically and durably.
func (s *Store) writeTwin(name string, content []byte) error {
	b, err := twin.Encode(name, content)
	if err != nil {
		return err
	}
	temp := s.tempName()
	if err := s.files.write(temp, b, 0); err != nil {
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
