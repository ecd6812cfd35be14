package restart_test

import (
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/internal/testkit/transcript"
	"github.com/pawl-bft/pawl/wormhole"
)

// player plays a transcript as one member sees it. A restart is written as its instance
// and its new streams, such as "0 1@256 3@5". A waiver is written as its serial and the
// absent members, such as "w1=3" or "w2=4,5". The lines are:
//
//	gap 256                      the own counter has jumped to 256
//	decided 1, proven 1          how far the own log is, or is known to be cosigned
//	next epoch                   its last decision held a rejoin
//	voting, syncing              it has a vote left to cast, or a decision to sync
//	doubts, trusts               its data folder comes into doubt, or out of it
//	from 2 CLAIM...              member 2's report arrives; see claim
//	lost 2                       the link to member 2 ends
//	admin W, peer W              a waiver is taken from an admin, or passed on by a peer
//	refuses admin W              it is refused
//	crash                        the member starts again from what it has saved
//	is STATE [RESTART]           after a step the member is in that state, and reports that
//	halts 0, runs                it may not decide beyond instance 0, or has no such limit
//	completes, incomplete        its last step did or did not gather all signatures
//	may vote, may not vote       whether it may begin a draft
//	left out, not left out       whether it needs an empty folder
//	passes on W, passes nothing  what it sent in answer to the last report
type player struct {
	t       *testing.T
	number  int
	machine *restart.Machine
	saved   restart.Stored
	view    restart.View
	last    restart.Effects
	passed  *roster.Change
}

func play(t *testing.T, n, member int, text string) {
	t.Helper()
	p := &player{t: t, number: member, machine: newMachine(member, restart.Stored{})}
	p.view = restart.View{Roster: rosterOf(n), AtRest: true, Quiet: true, Log: log{}}
	expect := func(got, want bool) {
		if got != want {
			t.Fatalf("got %v", got)
		}
	}
	halts := func(args []string) {
		last, ok := p.machine.HaltAt(p.view)
		expect(ok && (len(args) == 0 || last == p.uint(args[0])), len(args) > 0)
	}
	transcript.Run(t, text, map[string]func([]string){
		"gap":     func(args []string) { p.view.Gap, p.view.Counter = true, p.uint(args[0]) },
		"decided": func(args []string) { p.view.Decided, p.view.Log = p.uint(args[0]), log{decided: p.uint(args[0])} },
		"proven":  func(args []string) { p.view.Proven = p.uint(args[0]) },
		"next":    func([]string) { p.view.Epoch++ },
		"voting":  func([]string) { p.view.Quiet = false },
		"syncing": func([]string) { p.view.AtRest = false },
		"doubts":  func([]string) { p.view.Doubted = true },
		"trusts":  func([]string) { p.view.Doubted = false },
		"from":    func(args []string) { p.passed = p.machine.Heard(p.view, int(p.uint(args[0])), p.claim(args)) },
		"lost":    func(args []string) { p.machine.Lost(int(p.uint(args[0]))) },
		"admin":   func(args []string) { expect(p.takes("admin", args[0]), true) },
		"peer":    func(args []string) { expect(p.takes("peer", args[0]), true) },
		"refuses": func(args []string) { expect(p.takes(args[0], args[1]), false) },
		"crash":   func([]string) { p.machine = newMachine(member, p.saved) },
		"is":      p.is,
		"halts":   halts,
		"runs":    halts,
		"completes": func([]string) {
			expect(p.last.Complete != nil && p.view.Roster.Binds(*p.last.Complete, verify), true)
		},
		"incomplete": func([]string) { expect(p.last.Complete != nil, false) },
		"may":        func(args []string) { expect(p.machine.MayVote(p.view), args[0] == "vote") },
		"left":       func([]string) { expect(p.machine.LeftOut(p.view), true) },
		"not":        func([]string) { expect(p.machine.LeftOut(p.view), false) },
		"passes": func(args []string) {
			expect(p.passed != nil && (args[0] == "nothing" || reflect.DeepEqual(p.passed, p.waiver(args[1]))), args[0] == "on")
		},
	})
}

func (p *player) carryOut(e restart.Effects) {
	if e.Save {
		p.saved = p.machine.Stored()
	}
}

func (p *player) takes(source, text string) bool {
	take := p.machine.Waive
	if source == "peer" {
		take = p.machine.WaiverPassedOn
	}
	e, err := take(p.view, p.waiver(text))
	p.carryOut(e)
	return err == nil
}

func (p *player) is(args []string) {
	p.last = p.machine.Step(p.view)
	p.carryOut(p.last)
	got := []string{p.machine.State(p.view).String()}
	if s, err := roster.ParseSignedRestart(p.machine.Report(p.view).GetRestart()); err == nil {
		got = append(got, fmt.Sprint(s.Instance))
		for _, stream := range s.Streams {
			got = append(got, fmt.Sprintf("%d@%d", stream.Member, stream.Origin.ID))
		}
	}
	if !slices.Equal(got, args) {
		p.t.Fatalf("the member is %s", strings.Join(got, " "))
	}
}

// claim builds a report from these words, after the sender's number:
//
//	gap=5                        its counter has jumped to 5
//	w1=3                         it holds that waiver
//	durable=1                    it has decided that far
//	restarted                    it has left the epoch by a restart
//	doubted                      it doubts its data folder
//	other-frames                 it holds other frames
//	other-log, longer-log        its restart names another root, or a huge size
//	released                     it runs the first release
//	proposes|latched RESTART     what it says of a restart, which ends the line
//	signed[:W]|forged RESTART    it has signed, under that waiver, or pretends to
func (p *player) claim(args []string) *wire.Report {
	sender, b := int(p.uint(args[0])), &wire.Blackout{Heads: []byte{0}}
	report := &wire.Report{Durable: new(uint64(0)), Blackout: b}
	for i, word := range args[1:] {
		key, value, _ := strings.Cut(word, "=")
		switch verb, under, _ := strings.Cut(word, ":"); {
		case key == "gap":
			b.Gap = new(p.uint(value))
		case key == "durable":
			report.Durable, report.Decided = new(p.uint(value)), p.uint(value)
		case word == "restarted":
			report.Epoch, report.LastRestart = 1, 1
		case word == "doubted":
			report.Folder = &wire.Folder{Doubted: true}
		case word == "other-frames":
			b.Heads = []byte{1}
		case word == "other-log", word == "longer-log":
		case word == "released":
			report.Durable, b.WaiverSerial, b.WaiverId = nil, 0, nil
		case word[0] == 'w':
			held := newMachine(sender, restart.Stored{Waiver: p.waiver(word)}).Report(p.view)
			b.Waived, b.WaiverSerial, b.WaiverId = held.GetWaived(), held.GetWaiverSerial(), held.GetWaiverId()
		default:
			s := roster.SignedRestart{Restart: p.restart(args[i+2:])}
			if slices.Contains(args, "other-log") {
				s.Checkpoint.Root[1]++
			}
			if slices.Contains(args, "longer-log") {
				s.Checkpoint.Size = 1 << 60
			}
			if signedBy, ok := map[string]int{"signed": sender, "forged": p.number}[verb]; ok {
				s.Signatures = roster.Signatures{sender: signature(signedBy, s.Restart)}
			}
			if under != "" {
				s.Waiver = p.waiver(under)
			}
			b.Restart, b.Latched = s.Bytes(), verb != "proposes"
			return report
		}
	}
	return report
}

func (p *player) restart(args []string) roster.Restart {
	r := roster.Restart{Instance: p.uint(args[0]), Checkpoint: checkpointAt(p.uint(args[0]))}
	for _, stream := range args[1:] {
		member, origin, _ := strings.Cut(stream, "@")
		r.Streams = append(r.Streams, roster.NewStream{Member: int(p.uint(member)), Origin: wormhole.Mark{ID: p.uint(origin)}})
	}
	return r
}

func (p *player) waiver(text string) *roster.Change {
	serial, list, _ := strings.Cut(text[1:], "=")
	var absent []int
	for member := range strings.SplitSeq(list, ",") {
		absent = append(absent, int(p.uint(member)))
	}
	return waiver(int(p.uint(serial)), absent...)
}

func (p *player) uint(text string) uint64 {
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		p.t.Fatal(err)
	}
	return n
}
