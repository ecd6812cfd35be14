package logsim

import (
	"bytes"
	"cmp"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/wormhole"
)

// plot is how the liars of one run attack the restart protocol. They always claim
// gaps, so that one real gap looks like a blackout.
type plot struct {
	// echoed lists the parties that hear their own restart back, and signedFor those
	// that also get a signature. Other parties get none, or a false one.
	echoed, signedFor []int
	// latches is whether the liars say that they have latched what they echo.
	latches bool
	// twist, if set, changes the restart that the liars stand by. stories holds the
	// result, since they must go on telling each member the same.
	twist   func(l *liar, to *host, s *roster.Restart)
	stories map[storyKey]roster.Restart
	// forges has them send restart records and waivers that must not count, and
	// boasts has them claim that they have gone on.
	forges, boasts bool
	// withdraws has them behave for good once a correct member has latched.
	withdraws, withdrawn bool
	// stall is what they do with their streams, if anything.
	stall stall
}

type storyKey struct {
	epoch uint64
	party int
}

func (r *run) drawPlot() *plot {
	some := func() []int { return r.Choose(sim.Pick(r.World, r.Nodes, r.Nodes, r.Rand.IntN(r.Nodes))) }
	p := &plot{
		echoed: some(), signedFor: some(), latches: r.Chance(0.8), stories: map[storyKey]roster.Restart{},
		forges: r.Chance(0.3), boasts: r.Chance(0.2), withdraws: r.Chance(0.25),
		stall: sim.Pick(r.World, noStall, noStall, roundAhead, trickle, convictLater, hideUntilLatched, hideUntilLatched, hideForNewcomer),
	}
	if r.Chance(0.4) {
		p.twist = sim.Pick(r.World, wrongInstance, wrongCheckpoint, wrongOrigins, twoFaces)
	}
	return p
}

func wrongInstance(l *liar, _ *host, s *roster.Restart) {
	s.Instance = max(s.Instance, 1) + 1 - 2*(l.Seed/64%2)
}

func wrongCheckpoint(_ *liar, _ *host, s *roster.Restart) { s.Checkpoint.Root[0]++ }

// wrongOrigins starts the streams of correct members beyond their counters: those
// that are away if there are any, since they cannot object.
func wrongOrigins(l *liar, _ *host, s *roster.Restart) {
	victims := l.away()
	if len(victims) == 0 {
		victims = l.seated()[:1]
	}
	for _, h := range victims {
		s.Streams = slices.DeleteFunc(s.Streams, func(n roster.NewStream) bool { return n.Member == h.number })
		s.Streams = append(s.Streams, roster.NewStream{Member: h.number, Origin: wormhole.Mark{ID: 1 << 40}})
	}
	slices.SortFunc(s.Streams, func(a, b roster.NewStream) int { return cmp.Compare(a.Member, b.Member) })
}

// twoFaces tells each member of another origin for the liars' own streams.
func twoFaces(l *liar, to *host, s *roster.Restart) {
	for i, n := range s.Streams {
		if l.isLiar(n.Member) {
			s.Streams[i].Origin.ID += uint64(to.party)
		}
	}
}

// plotting reports whether the liar attacks the restart protocol at the moment.
func (l *liar) plotting() bool { return l.plot != nil && !l.plot.withdrawn }

// overhearReport answers at once when a correct member's part in a restart changes.
func (l *liar) overhearReport(from *host, r *wire.Report) {
	before := l.heard[from.party]
	l.heard[from.party] = r
	if !l.plotting() || proto.Equal(before.GetBlackout(), r.GetBlackout()) {
		return
	}
	if r.GetBlackout().GetLatched() {
		l.revealTo(from)
		if l.plot.withdraws && l.Chance(0.7) {
			l.withdraw()
			return
		}
	}
	if l.report != nil {
		l.send(from.number, seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Report{Report: l.report}}, nil))
	}
}

// withdraw makes all liars behave. Each starts its process again, which gives its
// replica the stream back.
func (l *liar) withdraw() {
	l.Count("liar: withdrew after a latch")
	l.plot.withdrawn = true
	for _, h := range l.hosts {
		if h.liar != nil && h.replica != nil {
			h.later(0, func() {
				h.liar.voice = nil
				h.stop(0)
			})
		}
	}
}

// mislead rewrites the liar's report to one member.
func (l *liar) mislead(to *host, r *wire.Report) {
	l.report = proto.CloneOf(r)
	theirs := l.heard[to.party]
	if theirs == nil {
		return
	}
	r.Epoch, r.Blackout = theirs.GetEpoch(), &wire.Blackout{}
	if l.plot.boasts {
		r.Decided, r.Durable = theirs.GetDecided()+2, new(theirs.GetDecided()+2)
	}
	s, err := roster.ParseSignedRestart(theirs.GetBlackout().GetRestart())
	if err == nil && slices.Contains(l.plot.echoed, to.party) {
		r.Blackout = proto.CloneOf(theirs.GetBlackout())
		r.Blackout.Restart, r.Blackout.Latched = l.echo(to, s).Bytes(), l.plot.latches || theirs.GetBlackout().GetLatched()
	}
	r.Blackout.Gap = new(l.hole.At().ID)
}

// echo returns the restart that the liar shows to a member that proposes s.
func (l *liar) echo(to *host, s roster.SignedRestart) roster.SignedRestart {
	if p := l.plot; p.twist != nil {
		key := storyKey{s.Epoch, to.party}
		if _, told := p.stories[key]; !told {
			l.Count("liar: false restart")
			p.twist(l, to, &s.Restart)
			p.stories[key] = s.Restart
		}
		s.Restart = p.stories[key]
	}
	s.Signatures = roster.Signatures{}
	if slices.Contains(l.plot.signedFor, to.party) {
		s.Signatures[l.number] = signer(l.key)(s.Statement(cluster))
	} else if l.plot.forges {
		s.Signatures[l.number] = signer(strangerKey)(s.Statement(cluster))
	}
	return s
}

// forgeRecords sends a member a restart that only liars have signed, at the very
// place where that member stands, or replays one of the admin's waivers.
func (l *liar) forgeRecords(to *host) {
	status := to.replica.Status()
	waiver := roster.NewWaiver(status.Epoch, 1<<20, []int{to.number})
	waiver.Approvals = []roster.Approval{{Admin: adminKey, Signature: signer(l.key)(waiver.Statement(cluster))}}
	if len(l.admin.waivers) > 0 && l.Chance(0.7) {
		l.Count("liar: waiver replayed")
		waiver = sim.Pick(l.World, l.admin.waivers...)
	}
	if l.Chance(0.5) {
		l.send(to.number, record(wire.Record_KIND_WAIVER, waiver.Bytes()))
		return
	}
	l.Count("liar: forged restart")
	s := roster.SignedRestart{Waiver: sim.Pick(l.World, nil, waiver), Restart: roster.Restart{
		Epoch: status.Epoch, Instance: status.Decided, Checkpoint: to.replica.Log().Tree().Checkpoint(),
		Streams: []roster.NewStream{{Member: l.number, Origin: l.hole.At()}},
	}}
	s.Signatures = l.collude(s.Statement(cluster))
	// It adds the signatures that correct members have given to some other restart.
	for _, h := range l.audience() {
		theirs, err := roster.ParseSignedRestart(l.heard[h.party].GetBlackout().GetRestart())
		if err == nil && theirs.Signatures[h.number] != nil && !bytes.Equal(theirs.Statement(cluster), s.Statement(cluster)) {
			s.Signatures[h.number] = theirs.Signatures[h.number]
		}
	}
	l.send(to.number, record(wire.Record_KIND_RESTART, s.Bytes()))
}

// scheme is what a plotting liar does unprompted.
func (l *liar) scheme() {
	if !l.plotting() {
		return
	}
	for _, to := range l.audience() {
		if l.plot.forges && l.Chance(0.2) {
			l.forgeRecords(to)
		}
	}
	l.stallRestart()
}

// seal cannot fail, as the member protocol has no strings that could be invalid.
func seal(m *wire.MemberMessage, body []byte) wire.Envelope {
	e, _ := wire.Seal(m, body)
	return e
}

func record(kind wire.Record_Kind, body []byte) wire.Envelope {
	return seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Record{Record: &wire.Record{Kind: kind}}}, body)
}
