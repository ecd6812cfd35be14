package waste

import (
	"maps"
	"math"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

const (
	// File names the debts in a data folder. Replay works out the debts since the
	// latest snapshot, so the file is needed only for those before it.
	File        = "waste"
	fileVersion = 1
)

// Save returns the file's content as of the last decision, or nil if the file can
// stay as it is. Call it at each snapshot.
func (a *Accounts) Save() []byte {
	members := slices.Sorted(maps.Keys(a.members))
	owed := slices.ContainsFunc(members, func(member int) bool { return a.members[member].debt > 0 })
	if !owed && !a.saved {
		return nil
	}
	a.saved = owed
	var w codec.Writer
	w.Uint(fileVersion)
	w.Uint(a.asOf)
	w.Int(len(members))
	for _, member := range members {
		w.Int(member)
		w.Int(min(a.members[member].debt, math.MaxInt32))
	}
	return w
}

// Load takes up what Save returned, before the first Reread.
func (a *Accounts) Load(content []byte) error {
	r, members := codec.NewReader(content), map[int]*account{}
	r.Version(fileVersion)
	asOf := r.Uint()
	for range r.Count(limit.Members) {
		member := r.Number()
		members[member] = &account{debt: r.Number()}
	}
	if err := r.Close(); err != nil {
		return err
	}
	a.members, a.asOf, a.saved = members, asOf, true
	return nil
}
