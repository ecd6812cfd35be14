// Package epoch keeps the table of a cluster's rosters and streams: which streams
// are read, and whose they are. The table is replicated state. It changes only
// between instances, and each change begins an epoch.
package epoch

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// Config holds what the table needs to judge changes.
type Config struct {
	// Verifier returns the public side of a member's wormhole.
	Verifier func(kind string, identity []byte) (wormhole.Verifier, error)
	Verify   roster.Verify
	// Convicted reports whether the last cut covers a frame that convicts the stream.
	Convicted func(stream int) bool
	// Founding holds the features that the cluster started with.
	Founding feature.Set
}

// Table holds every roster and every stream that the cluster has had.
type Table struct {
	cfg   Config
	epoch uint64
	// rosters is indexed by version, and streams sorted by number.
	rosters  []*roster.Roster
	streams  []Stream
	restarts []roster.Restart
	features feature.Set

	// rejoining lists the streams whose own rejoin the current instance has admitted.
	rejoining []int
}

// Stream is one member's run of frames, from an origin until it leaves or rejoins.
type Stream struct {
	Number, Member int
	Origin         wormhole.Mark
	// version is that of a roster which names its wormhole.
	version uint64
	// It is read in the epochs from since up to, but not including, until.
	since, until uint64
}

const never = math.MaxUint64

// In reports whether the stream is read in that epoch.
func (s Stream) In(epoch uint64) bool { return s.since <= epoch && epoch < s.until }

// FirstEpoch returns the first epoch in which the stream is read.
func (s Stream) FirstEpoch() uint64 { return s.since }

// Journaled reports whether a mark is that of a wormhole with a journal.
func Journaled(m wormhole.Mark) bool { return m.Journal != wormhole.Digest{} }

// New returns the table of a cluster that has not changed.
func New(cfg Config, first *roster.Roster) (*Table, error) {
	t := &Table{cfg: cfg, rosters: []*roster.Roster{first}, features: cfg.Founding}
	for _, m := range first.Members {
		verifier, err := cfg.Verifier(m.WormholeKind, m.WormholeIdentity)
		if err != nil {
			return nil, fmt.Errorf("member %d: %w", m.Number, err)
		}
		t.streams = append(t.streams, Stream{Number: m.Number, Member: m.Number, Origin: verifier.Origin(), until: never})
	}
	return t, nil
}

// Epoch returns the current epoch.
func (t *Table) Epoch() uint64 { return t.epoch }

// Roster returns the current roster.
func (t *Table) Roster() *roster.Roster { return t.rosters[len(t.rosters)-1] }

// RosterAfter returns the successor of a roster version, or nil.
func (t *Table) RosterAfter(version uint64) *roster.Roster {
	if version+1 < uint64(len(t.rosters)) {
		return t.rosters[version+1]
	}
	return nil
}

// SignersOf returns the roster that signs the checkpoint of that size.
func (t *Table) SignersOf(size uint64) *roster.Roster {
	i := len(t.rosters) - 1
	for i > 0 && t.rosters[i].From >= size {
		i--
	}
	return t.rosters[i]
}

// Streams yields every stream that the cluster has had, by rising number.
func (t *Table) Streams() iter.Seq[Stream] { return slices.Values(t.streams) }

// Stream returns the zero value for a number that no stream has had.
func (t *Table) Stream(number int) Stream {
	if i, ok := slices.BinarySearchFunc(t.streams, number, func(s Stream, number int) int { return s.Number - number }); ok {
		return t.streams[i]
	}
	return Stream{}
}

// StreamOf returns the number of the stream that a member has now, or 0.
func (t *Table) StreamOf(member int) int {
	for _, s := range slices.Backward(t.streams) {
		if s.Member == member && s.until == never {
			return s.Number
		}
	}
	return 0
}

// AllJournaled reports whether every stream of this epoch has a journal. No restart
// can end such an epoch.
func (t *Table) AllJournaled() bool {
	return !slices.ContainsFunc(t.streams, func(s Stream) bool { return s.In(t.epoch) && !Journaled(s.Origin) })
}

// EndedByRestart reports whether a restart ended that epoch.
func (t *Table) EndedByRestart(epoch uint64) bool {
	return slices.ContainsFunc(t.restarts, func(r roster.Restart) bool { return r.Epoch == epoch })
}

// LastRestart returns the epoch that the latest restart began, or 0.
func (t *Table) LastRestart() uint64 {
	if len(t.restarts) == 0 {
		return 0
	}
	return t.restarts[len(t.restarts)-1].Epoch + 1
}

// Group returns the streams of this epoch, as the broadcast sees them.
func (t *Table) Group() (rbcast.Group, error) {
	group := rbcast.Group{Cluster: t.Roster().Cluster}
	for _, s := range t.streams {
		if !s.In(t.epoch) {
			continue
		}
		sender, err := t.Sender(s.Number)
		if err != nil {
			return rbcast.Group{}, err
		}
		group.Members = append(group.Members, sender)
	}
	return group, nil
}

// Sender returns what it takes to verify the frames of any stream, past or present.
func (t *Table) Sender(stream int) (rbcast.Member, error) {
	s := t.Stream(stream)
	m, ok := t.rosters[s.version].Member(s.Member)
	if !ok {
		return rbcast.Member{}, errors.New("no such stream")
	}
	verifier, err := t.cfg.Verifier(m.WormholeKind, m.WormholeIdentity)
	return rbcast.Member{Number: s.Number, Peer: s.Member, Wormhole: startedAt{verifier, s.Origin}}, err
}

// startedAt is a wormhole as one of its later streams sees it.
type startedAt struct {
	wormhole.Verifier
	origin wormhole.Mark
}

func (s startedAt) Origin() wormhole.Mark { return s.origin }

// Encode writes the table, for a snapshot.
func (t *Table) Encode(w *codec.Writer) {
	w.Uint(t.epoch)
	w.Int(len(t.rosters))
	for _, r := range t.rosters {
		r.Encode(w)
	}
	w.Int(len(t.streams))
	for _, s := range t.streams {
		w.Int(s.Number)
		w.Int(s.Member)
		w.Uint(s.version)
		roster.EncodeMark(w, s.Origin)
		w.Uint(s.since)
		w.Uint(s.until)
	}
	w.Int(len(t.restarts))
	for _, restart := range t.restarts {
		restart.Encode(w)
	}
}

// Decode reads what Encode wrote.
func Decode(cfg Config, r *codec.Reader) *Table {
	t := &Table{cfg: cfg, epoch: r.Uint()}
	for count := r.Count(math.MaxInt); len(t.rosters) < count && r.Remaining() > 0; {
		t.rosters = append(t.rosters, roster.Decode(r))
	}
	if len(t.rosters) == 0 {
		r.Fail(errors.New("no roster"))
	}
	for count := r.Count(math.MaxInt); len(t.streams) < count && r.Remaining() > 0; {
		t.streams = append(t.streams, Stream{
			Number: r.Number(), Member: r.Number(), version: uint64(r.Int(len(t.rosters) - 1)),
			Origin: roster.DecodeMark(r), since: r.Uint(), until: r.Uint(),
		})
	}
	for count := r.Count(math.MaxInt); len(t.restarts) < count && r.Remaining() > 0; {
		t.restarts = append(t.restarts, roster.DecodeRestart(r))
	}
	return t
}
