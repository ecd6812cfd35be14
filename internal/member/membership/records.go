// Package membership keeps a member's signed statements about who belongs: handovers
// and restarts. They cannot be derived from frames, so they have a file of their own.
package membership

import (
	"fmt"
	"math"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/restart"
)

const (
	// File names the records in a data folder.
	File = "membership"
	// Version 1 ends after the latch. It had no waiver but the one inside the latch.
	// Version 3 adds the promise, and is written only while one holds.
	plainVersion, fileVersion = 2, 3
)

// Records is the file's content.
type Records struct {
	// Chain holds the first roster, and the verified handovers since.
	Chain roster.Chain
	// Restarts holds the completed restarts that this member has seen.
	Restarts []roster.SignedRestart
	// Pending is the member's part in the latest restart that was begun.
	Pending restart.Stored
	promise promise
}

// EverSeated reports whether some roster of the chain lists that member and key.
func (rs *Records) EverSeated(member int, key roster.Key) bool {
	return slices.ContainsFunc(rs.Chain, func(h roster.Handover) bool { return h.Roster.Seats(member, key) })
}

// SignedRestart returns the completed restart that ended an epoch, with its signatures.
func (rs *Records) SignedRestart(epoch uint64) (roster.SignedRestart, bool) {
	if i := slices.IndexFunc(rs.Restarts, func(s roster.SignedRestart) bool { return s.Epoch == epoch }); i >= 0 {
		return rs.Restarts[i], true
	}
	return roster.SignedRestart{}, false
}

// Restart is SignedRestart without the signatures. It also knows the restarts that
// the latest handover lists.
func (rs *Records) Restart(epoch uint64) (roster.Restart, bool) {
	for _, s := range rs.Chain.Latest().Restarts {
		if s.Epoch == epoch {
			return s, true
		}
	}
	s, ok := rs.SignedRestart(epoch)
	return s.Restart, ok
}

// NextRestart returns the first restart that a peer has not obeyed, given the epoch
// that its latest restart began.
func (rs *Records) NextRestart(lastRestart uint64) (roster.SignedRestart, bool) {
	if i := slices.IndexFunc(rs.Restarts, func(s roster.SignedRestart) bool { return s.Epoch >= lastRestart }); i >= 0 {
		return rs.Restarts[i], true
	}
	return roster.SignedRestart{}, false
}

// AddRestart takes a restart of the current epoch, if it is new and has the signatures
// that the current roster demands.
func (rs *Records) AddRestart(s roster.SignedRestart, epoch uint64, current *roster.Roster, verify roster.Verify) bool {
	if _, known := rs.SignedRestart(s.Epoch); known || s.Epoch != epoch || !current.Binds(s, verify) {
		return false
	}
	rs.Restarts = append(rs.Restarts, s)
	return true
}

// Encode returns the file's content.
func (rs *Records) Encode() []byte {
	var w codec.Writer
	promised := rs.Promised()
	if len(promised) > 0 {
		w.Uint(fileVersion)
		w.Uint(rs.promise.Version)
		promised.Encode(&w)
	} else {
		w.Uint(plainVersion)
	}
	w.Int(len(rs.Chain) - 1)
	for _, h := range rs.Chain[1:] {
		w.Bytes(h.Bytes())
	}
	w.Int(len(rs.Restarts))
	for _, s := range rs.Restarts {
		w.Bytes(s.Bytes())
	}
	latch, waiver := rs.Pending.Latch, rs.Pending.Waiver
	w.Bool(latch != nil)
	if latch != nil {
		w.Bytes(latch.Bytes())
	}
	w.Bool(waiver != nil)
	if waiver != nil {
		w.Bytes(waiver.Bytes())
	}
	return w
}

// Decode reads a file of any released version. known is the chain from the cluster
// file, which may be longer or shorter than the stored one.
func Decode(content []byte, known roster.Chain, verify roster.Verify) (*Records, error) {
	rs, r := &Records{Chain: known}, codec.NewReader(content)
	version := r.Uint()
	if version < 1 || version > fileVersion {
		return nil, fmt.Errorf("version %d, where this release reads 1 to %d: run the release that wrote it", version, fileVersion)
	}
	if version > plainVersion {
		rs.promise = promise{Version: r.Uint(), Features: feature.Decode(r)}
	}
	for range r.Count(math.MaxInt) {
		h, err := roster.ParseHandover(r.Bytes(len(content)))
		if err == nil && h.Roster.Version >= uint64(len(rs.Chain)) {
			rs.Chain, err = rs.Chain.Extend(h, verify)
		}
		if err != nil {
			return nil, err
		}
	}
	for range r.Count(math.MaxInt) {
		rs.Restarts = append(rs.Restarts, field(r, roster.ParseSignedRestart))
	}
	if r.Bool() {
		rs.Pending.Latch = new(field(r, roster.ParseSignedRestart))
	}
	switch {
	case version == 1 && rs.Pending.Latch != nil:
		rs.Pending.Waiver = rs.Pending.Latch.Waiver
	case version > 1 && r.Bool():
		rs.Pending.Waiver = field(r, roster.ParseChange)
	}
	return rs, r.Close()
}

func field[T any](r *codec.Reader, parse func([]byte) (T, error)) T {
	value, err := parse(r.Bytes(r.Remaining()))
	if err != nil {
		r.Fail(err)
	}
	return value
}
