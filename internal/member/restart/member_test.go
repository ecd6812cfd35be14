package restart_test

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/membership"
	"github.com/pawl-bft/pawl/internal/member/restart"
)

// This file holds what one correct member does in the search. Each step starts a Machine
// from the member's file and its peer's last report, so nothing else can matter.

// left reports whether the member has left the epoch.
func (s *search) left(m member) bool { return m.obeyed != 0 || (s.rejoins && m.decided > 0) }

func (s *search) view(m member) restart.View {
	return restart.View{
		Roster: s.roster, Decided: uint64(m.decided),
		Head: uint64(m.head), Counter: uint64(m.counter), Gap: m.head != m.counter,
		AtRest: m.durable == m.decided, Quiet: true, Doubted: m.doubted, Log: log{decided: uint64(m.decided)},
	}
}

func (s *search) machine(m member) *restart.Machine {
	machine := newMachine(int(m.number), s.records[m.stored])
	if m.heard != 0 {
		machine.Heard(s.view(m), 1+2+3-s.liar-int(m.number), s.reports[m.heard])
	}
	return machine
}

// steps returns every different outcome of a step, over all that the liar can claim.
func (s *search) steps(m member) []outcome {
	if known, ok := s.outcomes[m]; ok {
		return known
	}
	outcomes := s.step(m, s.view(m), s.claims...)
	s.outcomes[m] = outcomes
	return outcomes
}

// stepWaived steps a member that has frames of the liar's that the other lacks, and that
// the liar keeps voting. The liar claims a gap, and to have signed some restart.
func (s *search) stepWaived(m member) outcome {
	o, known := s.waived[m]
	if !known {
		v := s.view(m)
		v.Quiet, v.Log = false, log{decided: v.Decided, holdings: byte(m.number)}
		o = s.step(m, v, s.claims[len(s.claims)-1])[0]
		s.waived[m] = o
	}
	return o
}

// prove steps a member that has been shown a cosigned checkpoint for the next instance.
func (s *search) prove(m member) member {
	v := s.view(m)
	v.Proven = 1
	return s.step(m, v, s.claims[0])[0].member
}

func (s *search) step(m member, v restart.View, claims ...*restart.Machine) (outcomes []outcome) {
	if s.left(m) {
		report := &wire.Report{Epoch: 1, Durable: new(uint64(m.durable))}
		if m.obeyed != 0 {
			report.Durable, report.LastRestart = new(uint64(m.durable)+1), 1
		}
		return []outcome{{m, s.internReport(report)}}
	}
	before := s.machine(m)
	var tried []*restart.Machine
	for _, claim := range claims {
		machine, after := before.Fork(claim), m
		e := machine.Step(v)
		if e.Complete == nil && slices.ContainsFunc(tried, machine.SameAs) {
			continue
		}
		tried = append(tried, machine)
		s.seen[machine.State(v)]++
		if e.Save {
			after.stored = s.save(machine)
		}
		if e.Complete != nil && new(membership.Records).AddRestart(*e.Complete, 0, s.roster, verify) {
			after = s.obey(after, e.Complete.Restart)
		}
		report := &wire.Report{Durable: new(uint64(m.durable)), Blackout: machine.Report(v)}
		if m.doubted {
			report.Folder = &wire.Folder{Doubted: true}
		}
		o := outcome{after, s.internReport(report)}
		if !slices.Contains(outcomes, o) {
			outcomes = append(outcomes, o)
		}
	}
	return outcomes
}

// onWrongFolders returns all that a member can report from an empty folder, or from a copy
// that lacks its last decision, with or without the waiver. It must latch and sign nothing there.
func (s *search) onWrongFolders(now state, m member) (reports []text) {
	empty := member{number: m.number, heard: m.heard, counter: m.counter, doubted: true}
	copied := empty
	copied.stored, copied.head = m.stored, m.head
	for _, wrong := range []member{empty, copied, s.waive(empty), s.waive(copied)} {
		before := s.records[wrong.stored].Latch
		for _, o := range s.steps(wrong) {
			after := s.records[o.stored].Latch
			if after != nil && (before == nil || len(after.Signatures) > len(before.Signatures)) {
				s.fail(now, "a member latches or signs on a wrong folder")
			}
			if !slices.Contains(reports, o.report) {
				reports = append(reports, o.report)
			}
		}
	}
	return reports
}

func (s *search) hear(m member, report text) member {
	if !s.left(m) {
		m.heard = report
	}
	return m
}

func (s *search) decide(m member) member {
	if last, halted := s.machine(m).HaltAt(s.view(m)); !s.left(m) && (!halted || last > uint64(m.decided)) {
		m.decided = 1
	}
	return m
}

func (s *search) waive(m member) member {
	if s.left(m) || s.records[m.stored].Waiver != nil {
		return m
	}
	machine := s.machine(m)
	if e, err := machine.Waive(s.view(m), s.waiver); err != nil || !e.Save {
		s.t.Fatalf("the waiver is not saved: %v", err)
	}
	m.stored = s.save(machine)
	return m
}

func (s *search) obey(m member, r roster.Restart) member {
	var w codec.Writer
	r.Encode(&w)
	m.obeyed, m.heard = s.intern(w), 0
	return m
}

// save takes the machine's records through the real file format.
func (s *search) save(machine *restart.Machine) text {
	chain := roster.NewChain(s.roster)
	content := (&membership.Records{Chain: chain, Pending: machine.Stored()}).Encode()
	t := s.intern(content)
	if _, known := s.records[t]; !known {
		records, err := membership.Decode(content, chain, verify)
		if err != nil {
			s.t.Fatal(err)
		}
		s.records[t] = records.Pending
	}
	return t
}

func (s *search) internReport(report *wire.Report) text {
	encoded, err := proto.Marshal(report)
	if err != nil {
		s.t.Fatal(err)
	}
	t := s.intern(encoded)
	s.reports[t] = report
	return t
}

func (s *search) intern(b []byte) text {
	t, known := s.textOf[string(b)]
	if !known {
		t = text(len(s.texts))
		s.texts, s.textOf[string(b)] = append(s.texts, b), t
	}
	return t
}
