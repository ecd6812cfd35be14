package logsim

import (
	"errors"
	"slices"
	"strings"

	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/sim"
)

// planRot flips one bit in the host's folder, under the running member or while
// it is down.
func (h *host) planRot() {
	h.After(h.Between(h.Storm()/4, h.Storm()), func() {
		h.folder.SetHook(nil)
		err := h.rot()
		h.folder.SetHook(h.beforeWrite)
		if err != nil {
			h.Fail("recovery", "the folder of member %d cannot be damaged: %v", h.number, err)
		}
		if h.Chance(0.5) {
			h.crashNow()
		} else if h.replica != nil {
			h.later(h.Between(0, timeout), func() { _ = h.scrub() })
		}
	})
}

func (h *host) rot() (err error) {
	names, err := h.folder.List()
	if len(names) == 0 {
		return err
	}
	// The segments are most of a real folder, so they are picked most.
	if segments := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !strings.HasPrefix(name, "log-") }); len(segments) > 0 && h.Chance(0.5) {
		names = segments
	}
	name := sim.Pick(h.World, names...)
	f, err := h.folder.Open(name)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	size, err := f.Size()
	if size == 0 {
		return err
	}
	b, at := make([]byte, 1), h.Rand.Int64N(size)
	if _, err := f.ReadAt(b, at); err != nil {
		return err
	}
	b[0] ^= 1 << h.Rand.IntN(8)
	h.Count("disk: bit flipped")
	h.Note(h.party, "a bit flips in %s at offset %d", name, at)
	h.trouble.forgetful, h.trouble.rotten = true, true
	_, err = f.WriteAt(b, at)
	return errors.Join(err, f.Sync())
}

// scrub looks for damage, as a node does in the background, and returns the last
// that it found and that could be mended.
func (h *host) scrub() (damage error) {
	member := h.replica
	for _, err := range member.Store().Scrub() {
		if member.Log().Inspect(err) != nil && !h.lostForGood(err) {
			damage = err
		}
	}
	h.wake()
	return damage
}

// lostForGood reports whether err names what cannot be had again: a draft, an
// index below the snapshots of a pruned log, or a frame that no other correct
// member holds.
func (h *host) lostForGood(err error) bool {
	d, ok := errors.AsType[*store.DamageError](err)
	if ok && (strings.Contains(d.Reason, "(draft ") || (d.Derived && h.replica.Store().Base().Instance > 0)) {
		return true
	}
	return ok && d.Stream != 0 && !slices.ContainsFunc(h.seated(), func(other *host) bool {
		if other == h || other.replica == nil {
			return false
		}
		_, err := other.replica.Store().Frame(d.Stream, d.Position)
		return err == nil
	})
}

// excused reports whether err is damage that the host was dealt.
func (h *host) excused(err error) bool {
	_, damage := errors.AsType[*store.DamageError](err)
	return damage && h.trouble.rotten
}
