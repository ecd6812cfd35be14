package replica

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// seating says which streams are read, and whose they are. It changes only
// between instances, and each change begins an epoch.
type seating struct {
	epoch uint64
	// rosters holds every version so far, and streams every stream, by number.
	rosters  []*roster.Roster
	streams  []stream
	restarts []roster.Restart

	// The rest is derived. own is this member's stream, or 0 if it has no seat.
	own int
	// changed is the instance that made the latest roster, if since opening.
	changed uint64
	// rejoining lists the streams whose own rejoin the instance has admitted.
	rejoining []int
}

// stream is one member's run of frames, from an origin until it leaves or rejoins.
type stream struct {
	number, member int
	// version is that of a roster which names its wormhole.
	version uint64
	origin  wormhole.Mark
	// It is read in the epochs from since up to, but not including, until.
	since, until uint64
}

const never = math.MaxUint64

func (s stream) in(epoch uint64) bool { return s.since <= epoch && epoch < s.until }

func (s *seating) roster() *roster.Roster { return s.rosters[len(s.rosters)-1] }

// signersOf returns the roster that signs the checkpoint of that size.
func (s *seating) signersOf(size uint64) *roster.Roster {
	i := len(s.rosters) - 1
	for i > 0 && s.rosters[i].From >= size {
		i--
	}
	return s.rosters[i]
}

// stream returns the zero value for a number that no stream has had.
func (s *seating) stream(number int) stream {
	if i, ok := slices.BinarySearchFunc(s.streams, number, func(t stream, number int) int { return t.number - number }); ok {
		return s.streams[i]
	}
	return stream{}
}

func (s *seating) member(stream int) int { return s.stream(stream).member }

// streamOf returns the stream that a member has now, or 0.
func (s *seating) streamOf(member int) int {
	for _, t := range slices.Backward(s.streams) {
		if t.member == member && t.until == never {
			return t.number
		}
	}
	return 0
}

// end retires a member's stream when this epoch ends.
func (s *seating) end(member int) {
	for i, t := range s.streams {
		if t.member == member && t.until == never {
			s.streams[i].until = s.epoch + 1
		}
	}
}

// start gives a member a new stream from the next epoch on.
func (s *seating) start(member int, origin wormhole.Mark) {
	s.end(member)
	s.streams = append(s.streams, stream{
		number: s.streams[len(s.streams)-1].number + 1, member: member,
		version: s.roster().Version, origin: origin, since: s.epoch + 1, until: never,
	})
}

func (r *Replica) seatFirstRoster() error {
	first := r.cfg.Chain[0].Roster
	r.seating.rosters = []*roster.Roster{first}
	for _, m := range first.Members {
		verifier, err := r.cfg.Verifier(m.WormholeKind, m.WormholeIdentity)
		if err != nil {
			return fmt.Errorf("member %d: %w", m.Number, err)
		}
		r.seating.streams = append(r.seating.streams, stream{number: m.Number, member: m.Number, origin: verifier.Origin(), until: never})
	}
	return nil
}

// startedAt is a wormhole as one of its later streams sees it.
type startedAt struct {
	wormhole.Verifier
	origin wormhole.Mark
}

func (s startedAt) Origin() wormhole.Mark { return s.origin }

func (r *Replica) sender(s stream) (rbcast.Member, error) {
	m, ok := r.seating.rosters[s.version].Member(s.member)
	if !ok {
		return rbcast.Member{}, errors.New("no such stream")
	}
	verifier, err := r.cfg.Verifier(m.WormholeKind, m.WormholeIdentity)
	return rbcast.Member{Number: s.number, Peer: s.member, Wormhole: startedAt{verifier, s.origin}}, err
}

// rebuild starts a new core at the last cut, for the current epoch. The frames
// beyond the cut come back to it from the store.
func (r *Replica) rebuild(snapshot []byte) {
	s := &r.seating
	group := rbcast.Group{Cluster: r.cluster}
	for _, t := range s.streams {
		if t.in(s.epoch) {
			member, err := r.sender(t)
			r.fail(err)
			group.Members = append(group.Members, member)
		}
	}
	if r.err != nil {
		return
	}
	if s.own = 0; s.roster().Seats(r.cfg.Member, r.cfg.Key) {
		s.own = s.streamOf(r.cfg.Member)
	}
	core, err := atomicbcast.New(atomicbcast.Config{
		Group: group, Self: s.own, Epoch: s.epoch, Timeout: r.cfg.Timeout, Admit: r.admit, Coin: r.cfg.Coin,
	}, snapshot)
	if r.fail(err); err != nil {
		return
	}
	// A newcomer must know of all restarts before it replays the log, or a liar
	// could show it votes that decide an abandoned instance. The roster that
	// seats it lists them.
	if !r.records.everSeated(r.cfg.Member, r.cfg.Key) {
		core.Halt()
	}
	in := &intake{group: group, heads: make([]atomic.Uint64, len(group.Members))}
	in.publish(core)
	r.core, r.out.Reset, r.gossip.due = core, true, true
	r.intake.Store(in)
	r.signer.gap, r.signer.examined, r.signer.still = false, false, r.now
	for _, p := range r.peers {
		r.announce(p)
	}
	r.wake(r.now)
}

func (s *seating) write(w *codec.Writer) {
	w.Uint(s.epoch)
	w.Int(len(s.rosters))
	for _, ro := range s.rosters {
		ro.Encode(w)
	}
	w.Int(len(s.streams))
	for _, t := range s.streams {
		w.Int(t.number)
		w.Int(t.member)
		w.Uint(t.version)
		roster.EncodeMark(w, t.origin)
		w.Uint(t.since)
		w.Uint(t.until)
	}
	w.Int(len(s.restarts))
	for _, restart := range s.restarts {
		restart.Encode(w)
	}
}

func (s *seating) restore(r *codec.Reader) {
	s.epoch = r.Uint()
	for count := r.Count(math.MaxInt); len(s.rosters) < count && r.Remaining() > 0; {
		s.rosters = append(s.rosters, roster.Decode(r))
	}
	if len(s.rosters) == 0 {
		r.Fail(errors.New("no roster"))
	}
	for count := r.Count(math.MaxInt); len(s.streams) < count && r.Remaining() > 0; {
		s.streams = append(s.streams, stream{
			number: r.Number(), member: r.Number(), version: uint64(r.Int(len(s.rosters) - 1)),
			origin: roster.DecodeMark(r), since: r.Uint(), until: r.Uint(),
		})
	}
	for count := r.Count(math.MaxInt); len(s.restarts) < count && r.Remaining() > 0; {
		s.restarts = append(s.restarts, roster.DecodeRestart(r))
	}
}
