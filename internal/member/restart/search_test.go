package restart_test

import (
	"fmt"
	"iter"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/membership"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/wormhole"
)

// The search runs the real Machine for the two correct members of three, through one
// epoch, and tries every order of these events:
//
//   - A member steps, having just heard any of the liar's claims. Its report arrives
//     or is lost, so the other may go on acting on an old one for any time.
//   - A member decides the next instance, unless it is halted. The liar may always hold
//     the vote that completes it. The decision is synced later, or lost in a crash.
//   - A member crashes, and has only what it saved. Once in a run its counter jumps.
//   - A member runs for a while on an empty folder or on a copy, which it doubts, and
//     then gets its real folder back.
//   - The liar returns a lost frame, so that a gap closes.
//   - The liar shows a checkpoint that it has cosigned with a correct member.
//   - The liar completes any restart with the signatures that it has seen.
//   - The admins hand a member the waiver for the liar.

func TestEveryInterleaving(t *testing.T) {
	runs := map[string]options{
		"the next instance orders a message": {decides: true},
		"the next instance orders a rejoin":  {decides: true, rejoins: true},
		"a counter jumps again":              {jumps: true},
		"a member starts on a wrong folder":  {misplaces: true},
	}
	if os.Getenv("PAWL_SEARCH") == "long" {
		runs = map[string]options{
			"a message, and a jump":         {decides: true, jumps: true},
			"a rejoin, and a jump":          {decides: true, rejoins: true, jumps: true},
			"a message, and a wrong folder": {decides: true, misplaces: true},
		}
	}
	for name, o := range runs {
		// The member with the lowest number goes first, so the liar is first or it is not.
		for _, liar := range []int{1, 3} {
			t.Run(fmt.Sprintf("%s; member %d lies", name, liar), func(t *testing.T) {
				t.Parallel()
				newSearch(t, liar, o).run()
			})
		}
	}
}

// options says which of the rarer events a search has. All of them at once take
// minutes, which is for `make search`.
type options struct {
	// decides lets members decide the next instance, and rejoins makes that end the epoch.
	decides, rejoins bool
	jumps, misplaces bool
}

// member is all that there is to one correct member.
type member struct {
	number int8
	// stored is its membership file, and heard the other correct member's last report
	// to arrive. obeyed is the restart that has ended its epoch. Each indexes texts.
	stored, heard, obeyed text
	// decided and durable are 0 or 1.
	decided, durable uint8
	// Its stream has a gap if head is not counter.
	head, counter uint8
	// doubted is set only within onWrongFolders.
	doubted bool
}

// state is one state of the cluster.
type state struct {
	members [2]member
	jumped  bool
}

// text stands for a byte string, so that states are small. 0 is the empty one.
type text int32

// outcome is a member after a step, with the report that it then sends.
type outcome struct {
	member
	report text
}

type search struct {
	t      *testing.T
	roster *roster.Roster
	liar   int
	waiver *roster.Change
	// claims holds, for each claim of the liar, a machine that has heard just that.
	claims []*restart.Machine
	options

	texts    [][]byte
	textOf   map[string]text
	records  map[text]restart.Stored
	reports  map[text]*wire.Report
	outcomes map[member][]outcome
	waived   map[member]outcome
	finishes map[state]bool
	// from holds each state that was reached, and the one before it.
	from map[state]state
	// seen counts the states of the machine that some step ended in.
	seen map[restart.State]int
}

func newSearch(t *testing.T, liar int, o options) *search {
	s := &search{
		t: t, roster: rosterOf(3), liar: liar, waiver: waiver(1, liar), options: o,
		texts: [][]byte{nil}, textOf: map[string]text{"": 0}, records: map[text]restart.Stored{0: {}}, reports: map[text]*wire.Report{},
		outcomes: map[member][]outcome{}, waived: map[member]outcome{}, finishes: map[state]bool{}, from: map[state]state{}, seen: map[restart.State]int{},
	}
	for _, claim := range s.allClaims() {
		heard := newMachine(0, restart.Stored{})
		if claim != nil {
			heard.Heard(restart.View{Roster: s.roster}, liar, claim)
		}
		s.claims = append(s.claims, heard)
	}
	return s
}

// allClaims lists what the liar can say. A member only ever compares the numbers in a
// report with its own, so these stand for all: each is below, at or above them.
func (s *search) allClaims() []*wire.Report {
	var restarts []roster.Restart
	for instance := range uint64(2) {
		for origins := range 3 * 3 * 3 {
			r := roster.Restart{Instance: instance, Checkpoint: checkpointAt(instance)}
			for n := 1; n <= 3; n, origins = n+1, origins/3 {
				if origins%3 > 0 {
					r.Streams = append(r.Streams, roster.NewStream{Member: n, Origin: wormhole.Mark{ID: uint64(origins % 3)}})
				}
			}
			// One origin for the liar is enough, as it can tell two stories by leaving it out.
			if !slices.Contains(r.Streams, roster.NewStream{Member: s.liar, Origin: wormhole.Mark{ID: 2}}) {
				restarts = append(restarts, r)
			}
		}
		all := []roster.NewStream{{Member: 1, Origin: wormhole.Mark{ID: 1}}, {Member: 2, Origin: wormhole.Mark{ID: 1}}, {Member: 3, Origin: wormhole.Mark{ID: 1}}}
		restarts = append(restarts, roster.Restart{Instance: instance, Checkpoint: checkpointAt(1 - instance), Streams: all})
	}
	claims := []*wire.Report{nil, {Epoch: 1, Durable: new(uint64(9))}}
	for _, gap := range []*uint64{nil, new(uint64(1))} {
		say := func(encoded []byte, latched bool) {
			claims = append(claims, &wire.Report{Durable: new(uint64(0)), Blackout: &wire.Blackout{Gap: gap, Restart: encoded, Heads: []byte{0}, Latched: latched}})
		}
		say(nil, false)
		for _, r := range restarts {
			say(roster.SignedRestart{Restart: r}.Bytes(), false)
			say(roster.SignedRestart{Restart: r}.Bytes(), true)
			say(roster.SignedRestart{Restart: r, Signatures: roster.Signatures{s.liar: signature(s.liar, r)}}.Bytes(), true)
		}
	}
	return claims
}

func (s *search) run() {
	// Both begin with a gap. As gaps may close, that covers every other beginning.
	correct := slices.DeleteFunc([]int8{1, 2, 3}, func(n int8) bool { return int(n) == s.liar })
	first := state{members: [2]member{{number: correct[0], counter: 1}, {number: correct[1], counter: 1}}}
	queue := []state{first}
	s.from[first] = first
	for ; len(queue) > 0; queue = queue[1:] {
		now := queue[0]
		s.checkSafety(now)
		if !s.finish(now, 0) {
			s.fail(now, "the correct members do not finish once the liar is waived")
		}
		for next := range s.successors(now) {
			if _, known := s.from[next]; !known {
				queue, s.from[next] = append(queue, next), now
			}
		}
	}
	s.t.Logf("%d states, with %d claims for the liar at each step", len(s.from), len(s.claims))
	for _, state := range []restart.State{restart.Running, restart.Proposing, restart.Latched, restart.Reviewing, restart.Signed} {
		if s.seen[state] == 0 {
			s.t.Errorf("no member was ever %v", state)
		}
	}
}

func (s *search) successors(now state) iter.Seq[state] {
	return func(yield func(state) bool) {
		for i, m := range now.members {
			other := now.members[1-i]
			become := func(change func(m *member, next *state)) {
				next := now
				change(&next.members[i], &next)
				yield(next)
			}
			for _, o := range s.steps(m) {
				become(func(m *member, _ *state) { *m = o.member })
				become(func(m *member, next *state) { *m, next.members[1-i] = o.member, s.hear(other, o.report) })
			}
			if s.left(m) && m.decided == m.durable {
				continue
			}
			become(func(m *member, _ *state) { m.durable = m.decided })
			become(func(m *member, _ *state) { m.heard, m.decided = 0, m.durable })
			if s.left(m) {
				continue
			}
			if s.decides {
				become(func(m *member, _ *state) { *m = s.decide(*m) })
			}
			become(func(m *member, _ *state) { *m = s.waive(*m) })
			become(func(m *member, _ *state) { m.head = m.counter })
			if !now.jumped && s.jumps {
				become(func(m *member, next *state) {
					m.heard, m.decided, m.counter, next.jumped = 0, m.durable, m.counter+1, true
				})
			}
			if s.misplaces {
				for _, report := range s.onWrongFolders(now, m) {
					become(func(m *member, next *state) {
						m.heard, m.decided, next.members[1-i] = 0, m.durable, s.hear(other, report)
					})
				}
			}
			if other.durable > 0 {
				become(func(m *member, _ *state) { *m = s.prove(*m) })
			}
			for _, r := range s.completed(now) {
				become(func(m *member, _ *state) { *m = s.obey(*m, r) })
			}
		}
	}
}

// checkSafety demands that every restart which could be completed fits both logs, and
// gives no correct member a stream beyond its counter.
func (s *search) checkSafety(now state) {
	for _, r := range s.completed(now) {
		for _, m := range now.members {
			if err := restart.Fits(r, uint64(m.decided), checkpointAt(uint64(m.decided))); err != nil {
				s.fail(now, fmt.Sprintf("a decision of member %d is undone: %v", m.number, err))
			}
			if m.durable != m.decided {
				s.fail(now, fmt.Sprintf("member %d has signed for a decision that it may lose", m.number))
			}
			for _, stream := range r.Streams {
				if stream.Member == int(m.number) && stream.Origin.ID > uint64(m.counter) {
					s.fail(now, fmt.Sprintf("member %d gets a stream beyond its counter", m.number))
				}
			}
		}
	}
	if a, b := now.members[0].obeyed, now.members[1].obeyed; a != 0 && b != 0 && a != b {
		s.fail(now, "the members obey different restarts")
	}
}

// completed returns the restarts that the liar could get accepted. It adds its own
// signature to those of the correct members, and forges the rest.
func (s *search) completed(now state) (accepted []roster.Restart) {
	for _, m := range now.members {
		latch := s.records[m.stored].Latch
		if latch == nil || len(latch.Signatures) == 0 {
			continue
		}
		forged := signature(s.liar, latch.Restart)
		record := roster.SignedRestart{Restart: latch.Restart, Signatures: roster.Signatures{1: forged, 2: forged, 3: forged}}
		for _, signer := range now.members {
			if l := s.records[signer.stored].Latch; l != nil {
				maps.Copy(record.Signatures, l.Signatures)
			}
		}
		if new(membership.Records).AddRestart(record, 0, s.roster, verify) {
			accepted = append(accepted, record.Restart)
		}
	}
	return accepted
}

// finish waives the liar, and lets the correct members take turns with no more faults.
// The liar gives them no help. What else it may do meanwhile leads to other states of
// the search, from which they must finish too.
func (s *search) finish(now state, round int) (done bool) {
	if known, ok := s.finishes[now]; ok {
		return known
	}
	const enough = 12
	a, b := now.members[0], now.members[1]
	next := now
	for i := range next.members {
		m, other := s.waive(next.members[i]), next.members[1-i]
		switch {
		case other.obeyed != 0 && m.obeyed == 0:
			m = s.obey(m, roster.DecodeRestart(codec.NewReader(s.texts[other.obeyed])))
		case other.decided > m.decided:
			m = s.decide(m)
		}
		m.durable = m.decided
		o := s.stepWaived(m)
		next.members[i], next.members[1-i] = o.member, s.hear(other, o.report)
	}
	idle := func(m member) bool { return m.head == m.counter && s.records[m.stored].Latch == nil }
	done = a.decided == b.decided && a.obeyed == b.obeyed && ((s.left(a) && s.left(b)) || (idle(a) && idle(b) && next == now))
	if done || (round < enough && s.finish(next, round+1)) {
		s.finishes[now] = true
		return true
	}
	return false
}

func (s *search) fail(now state, what string) {
	var path []string
	for done := false; !done; now, done = s.from[now], s.from[now] == now {
		path = append(path, s.describe(now.members[0])+" | "+s.describe(now.members[1]))
	}
	slices.Reverse(path)
	s.t.Fatalf("%s, after:\n%s", what, strings.Join(path, "\n"))
}

func (s *search) describe(m member) string {
	stored := s.records[m.stored]
	description := fmt.Sprintf("member %d: decided %d (%d durable), head %d, counter %d, waiver %v", m.number, m.decided, m.durable, m.head, m.counter, stored.Waiver != nil)
	if l := stored.Latch; l != nil {
		description += fmt.Sprintf(", latch at %d for %v, signed %v", l.Instance, l.Streams, len(l.Signatures) > 0)
	}
	return description
}
