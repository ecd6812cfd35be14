package store

import (
	"fmt"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

// SetVouchers stores an opaque blob for a snapshot, atomically and durably. It
// may come before the snapshot's Commit or Install.
func (s *Store) SetVouchers(instance uint64, blob []byte) error {
	if len(blob) == 0 || len(blob) > MaxPayloadSize || instance > folder.MaxNumber {
		return fmt.Errorf("%d bytes of vouchers for snapshot %d are out of range", len(blob), instance)
	}
	s.catalog.vouching.Lock()
	defer s.catalog.vouching.Unlock()
	if err := s.Err(); err != nil {
		return err
	}
	return s.folder.Fail(s.folder.WriteTwin(folder.Name(folder.Vouchers, instance), blob))
}

// Vouchers returns what SetVouchers stored. It fails with ErrNotHeld or a
// *DamageError. Vouchers go when their snapshot's body does.
func (s *Store) Vouchers(instance uint64) ([]byte, error) {
	blob, _, err := s.folder.ReadTwin(folder.Name(folder.Vouchers, instance))
	if d := diskerr.AsDamage(err); d != nil && d.Reason == diskerr.ReasonMissing {
		return nil, ErrNotHeld
	}
	return blob, err
}
