package doubt_test

import (
	"testing"

	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/doubt"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/wormhole"
)

func TestWhatACrashAndAPowerCutExplain(t *testing.T) {
	for _, c := range []struct {
		trace         doubt.Trace
		counter, jump uint64
		explained     bool
	}{
		{doubt.Trace{Counter: 10}, 10, 255, true},
		{doubt.Trace{Counter: 10}, 11, 255, false},
		{doubt.Trace{Counter: 10, Drafted: true}, 11, 255, true},
		{doubt.Trace{Counter: 10, Drafted: true}, 12, 255, false},
		{doubt.Trace{Counter: 10}, 255, 255, true},
		{doubt.Trace{Counter: 10}, 511, 255, false},
		{doubt.Trace{Counter: 255}, 511, 255, false},
		{doubt.Trace{Counter: 255, Drafted: true}, 511, 255, true},
		{doubt.Trace{Counter: 10}, 15, 15, true},
		{doubt.Trace{Counter: 10}, 255, 15, false},
		{doubt.Trace{Counter: 10}, 4095, 4095, true},
		{doubt.Trace{Counter: 10}, 255, 0, false},
		{doubt.Trace{Counter: 10}, 10, doubt.AnyJump, true},
		{doubt.Trace{Counter: 10}, 4095, doubt.AnyJump, true},
		{doubt.Trace{Counter: 10}, 16, doubt.AnyJump, false},
	} {
		if got := c.trace.Explains(c.counter, c.jump); got != c.explained {
			t.Errorf("%+v explains %d, with a jump of %d: %v", c.trace, c.counter, c.jump, got)
		}
	}
}

// member is one of three, without a journal. It goes through its file at each start.
type member struct {
	*doubt.Machine
	file    []byte
	reports []*wire.Report
	// unsynced counts its decisions that are not durable.
	unsynced uint64
}

func (*member) Drafted() bool             { return false }
func (*member) Jump() uint64              { return 255 }
func (*member) Linked() bool              { return true }
func (*member) Decided() uint64           { return 5 }
func (m *member) Durable() uint64         { return 5 - m.unsynced }
func (m *member) Reports() []*wire.Report { return m.reports }

func start(stored doubt.Stored) *member {
	return &member{Machine: doubt.NewMachine(stored), file: stored.Encode()}
}

func (m *member) crash() { m.Machine = doubt.NewMachine(require.Value(doubt.Decode(m.file))) }

const unasked = 0

func (m *member) step(end, counter uint64) {
	v := doubt.View{Seated: true, End: end, Begun: true, AtEnd: end == counter, Quorum: 2, Member: m}
	if counter != unasked {
		v.Mark = &wormhole.Mark{ID: counter}
	}
	if m.Step(v).Save {
		m.file = m.Stored().Encode()
	}
}

func TestFramesFromPeersDoNotMakeAnOldFolderPass(t *testing.T) {
	m := start(doubt.Stored{})
	m.step(10, unasked)
	m.crash()
	m.step(300, 511)
	if m.Trusted() {
		t.Error("the folder is trusted for frames that came before the wormhole's answer")
	}

	m = start(doubt.Stored{})
	m.step(10, 255)
	if !m.Trusted() {
		t.Fatal("a power cut casts doubt")
	}
	m.step(12, 255)
	if m.Trusted() {
		t.Error("the folder is trusted although peers had frames that it lacked")
	}
}

func TestDoubtEndsOnlyBesideAQuorumThatCanOrder(t *testing.T) {
	m := start(doubt.Stored{Cause: doubt.New})
	for name, report := range map[string]*wire.Report{
		"ahead":                  {Decided: 6},
		"after a power cut":      {Folder: &wire.Folder{Adrift: true}},
		"released, and in a gap": {Blackout: &wire.Blackout{Gap: new(uint64(255))}},
	} {
		m.reports = []*wire.Report{report}
		m.step(10, 10)
		m.crash()
		if m.Cause() != doubt.New {
			t.Fatalf("a peer that is %s ends the doubt", name)
		}
	}
	m.reports = []*wire.Report{{Decided: 5}}
	m.step(10, 255)
	if m.Trusted() {
		t.Fatal("the doubt ends before the member has all its frames")
	}
	m.unsynced = 1
	m.step(255, 255)
	if m.Trusted() {
		t.Fatal("the doubt ends before the member has synced what it fetched")
	}
	m.unsynced = 0
	m.step(255, 255)
	m.crash()
	m.step(255, 255)
	if !m.Trusted() || m.Report() != nil {
		t.Errorf("a member that has caught up reports %v", m.Report())
	}
}
