package epoch

import (
	"errors"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/step"
)

// Express reports whether express runs may open in this epoch. The feature stays on for
// good, as the log then holds blocks, but the admins can pause it.
func (t *Table) Express() bool { return t.features.Has(feature.Express) && !t.paused }

// pauseOrResume carries out such a change. Like a switch, it makes a roster that differs
// from the last only in its version.
func (t *Table) pauseOrResume(c *roster.Change, before *roster.Roster, size uint64, out *step.Out) error {
	if !t.features.Has(feature.Express) {
		// A member that lacks the feature may be running, and cannot parse the change.
		return errNoChange
	}
	if t.Roster() != before {
		return errors.New("another change was ordered at the same time: make this one again")
	}
	if err := before.Approved(c, t.cfg.Verify); err != nil {
		return err
	}
	next, err := before.Apply(c)
	if err != nil {
		return err
	}
	next.From, next.Restarts = size, slices.Clone(t.restarts)
	t.rosters, t.paused = append(t.rosters, next), c.Op == roster.PauseExpress
	word := "on"
	if t.paused {
		word = "off"
	}
	out.Note(step.Info, "express ordering is %s from index %d, with roster version %d", word, size, next.Version)
	return nil
}

// EncodePause writes whether express ordering is paused, for a snapshot with that feature.
func (t *Table) EncodePause(w *codec.Writer) { w.Bool(t.paused) }

// DecodePause reads what EncodePause wrote.
func (t *Table) DecodePause(r *codec.Reader) { t.paused = r.Bool() }
