package restart

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/step"
)

// firstSerial is that of an epoch's first waiver. The first release numbers none,
// so all of its waivers have 0.
const firstSerial = 1

// Waiver returns the waiver that holds in this epoch, or nil.
func (m *Machine) Waiver(v View) *roster.Change {
	if w := m.stored.Waiver; w != nil && w.Epoch == v.Epoch && w.Version == v.Roster.Version {
		return w
	}
	return nil
}

// Waive takes a waiver from an admin's hand. It replaces the present one, or the
// error says why not.
func (m *Machine) Waive(v View, c *roster.Change) (Effects, error) {
	// Of two waivers that have no serial, the one handed in last counts.
	return m.takeWaiver(v, c, func(order int) bool { return order >= 0 })
}

// WaiverPassedOn takes a waiver from a peer.
func (m *Machine) WaiverPassedOn(v View, c *roster.Change) (Effects, error) {
	return m.takeWaiver(v, c, func(order int) bool { return order > 0 })
}

func (m *Machine) takeWaiver(v View, c *roster.Change, replaces func(order int) bool) (e Effects, err error) {
	if err := m.checkWaiver(v, c); err != nil {
		return e, err
	}
	present := m.Waiver(v)
	if sameWaiver(c, present) {
		return e, nil
	}
	if !replaces(compareWaivers(refOf(c), refOf(present))) {
		return e, fmt.Errorf("this member holds a later waiver, for members %v: to replace it, run `pawl member restart` again, from this release or a newer one", present.Absent)
	}
	m.stored.Waiver = c
	e.Save, e.Announce = true, true
	e.Note(step.Warning, "the admins let the cluster restart without members %v", c.Absent)
	return e, nil
}

func (m *Machine) checkWaiver(v View, c *roster.Change) error {
	// Anybody can add approvals that do not verify, and a signer's reports carry its waiver.
	if len(c.Bytes()) > wire.MaxWaiverSize {
		return errors.New("the waiver has too many approvals: give no more than the threshold needs")
	}
	return v.Roster.Waived(c, v.Epoch, m.cfg.Verify)
}

// waiverRef is how a report names a waiver. The zero value stands for none.
type waiverRef struct {
	serial, absent int
	// id is a hash of the statement. A member of the first release sends none.
	id string
}

func refOf(w *roster.Change) waiverRef {
	if w == nil {
		return waiverRef{}
	}
	// Waivers are compared only within one cluster, so its id need not be hashed.
	sum := sha256.Sum256(w.Statement([32]byte{}))
	return waiverRef{serial: w.Serial(), absent: len(w.Absent), id: string(sum[:])}
}

// compareWaivers orders the waivers of an epoch, so that all members come to hold the
// same, and a liar gains nothing by passing on an old one. Waivers without a serial
// are ordered as the first release does, by how many members they name.
func compareWaivers(a, b waiverRef) int {
	order := cmp.Or(cmp.Compare(a.serial, b.serial), cmp.Compare(a.absent, b.absent))
	if a.serial == 0 {
		return order
	}
	return cmp.Or(order, cmp.Compare(a.id, b.id))
}

func sameWaiver(a, b *roster.Change) bool { return a == b || refOf(a) == refOf(b) }

func waives(w *roster.Change, member int) bool { return w != nil && slices.Contains(w.Absent, member) }

func absent(w *roster.Change) int {
	if w == nil {
		return 0
	}
	return len(w.Absent)
}
