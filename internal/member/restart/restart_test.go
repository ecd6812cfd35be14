package restart_test

import (
	"bytes"
	"strconv"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/internal/testkit/transcript"
	"github.com/pawl-bft/pawl/wormhole"
)

// latched brings member 1 of 3 to a latch, with member 3's help.
const latched = `
	gap 256
	from 2 proposes 0 1@256 3@5
	from 3 gap=5 proposes 0 1@256 3@5
	is latched 0 1@256 3@5
`

func TestRestartNeedsEveryMember(t *testing.T) {
	play(t, 3, 1, `
		gap 256
		is running                            # one gap takes only a rejoin
		from 3 gap=5
		is proposing 0 1@256 3@5
		may vote
		from 3 gap=5 proposes 0 1@256 3@5
		is proposing 0 1@256 3@5              # member 2 has not been heard
		from 2 other-frames proposes 0 1@256 3@5
		is proposing 0 1@256 3@5
		runs
		from 2 proposes 0 1@256 3@5
		is latched 0 1@256 3@5
		halts 0
		may not vote
		from 3 gap=5 signed 0 1@256 3@5
		is latched 0 1@256 3@5
		from 2 forged 0 1@256 3@5
		is signed 0 1@256 3@5
		incomplete
		crash
		halts 0
		from 2 signed 0 1@256 3@5
		from 3 signed 0 1@256 3@5
		is signed 0 1@256 3@5
		completes
	`)
}

func TestMemberProposesOnlyAtRest(t *testing.T) {
	play(t, 3, 2, `
		from 1 gap=256
		from 3 gap=5
		voting
		is waiting
		may vote
		admin w1=3                            # now it stops voting, and does not wait
		may not vote
		is proposing 0 1@256
		syncing
		is waiting
	`)
}

func TestLowestNumberLatchesFirst(t *testing.T) {
	play(t, 3, 2, `
		gap 7
		from 1 gap=256 proposes 0 1@256 2@7
		from 3 proposes 0 1@256 2@7
		is proposing 0 1@256 2@7
		gap 300                               # a second power cut
		from 1 gap=256 latched 0 1@256 2@7
		is latched 0 1@256 2@7
	`)
}

func TestUnsoundRestartIsNotFollowed(t *testing.T) {
	for name, lie := range map[string]string{
		"origin beyond the counter":   "signed 0 1@257 3@5",
		"origin at the stream's end":  "signed 0 1@0 3@5",
		"too few streams":             "signed 0 3@5",
		"a member twice":              "signed 0 3@5 3@6",
		"another instance":            "signed 1 1@256 3@6",
		"another log at the instance": "other-log signed 0 1@256 3@6",
	} {
		t.Run(name, func(t *testing.T) {
			play(t, 3, 1, "gap 256\n from 3 gap=5 "+lie+"\n is proposing 0 1@256 3@5")
		})
	}
	play(t, 3, 2, `
		from 1 gap=256
		from 3 gap=5 signed 0 1@256 2@7 3@5   # member 2 has no gap
		is proposing 0 1@256 3@5
	`)
}

func TestLiarCannotChooseAWaivedMembersOrigin(t *testing.T) {
	play(t, 3, 1, `
		gap 256
		admin w1=3
		from 2 w1=3 signed:w1=3 0 1@256 3@999999
		is proposing 0 1@256
	`)
}

func TestLatchIsReleasedOnProof(t *testing.T) {
	play(t, 3, 1, latched+`
		from 3 durable=1                      # one witness may lie
		is latched 0 1@256 3@5
		from 2 durable=1
		is running
		runs
		crash
		runs
	`)
	play(t, 3, 1, latched+`
		lost 3
		proven 1
		is running
	`)
}

func TestOvertakenRestartIsNotLatchedAgain(t *testing.T) {
	play(t, 3, 1, latched+`
		proven 1                              # the peers' reports still propose it
		is proposing 0 1@256 3@5
		runs
	`)
	play(t, 3, 1, `
		gap 256
		admin w1=3
		from 2 w1=3 durable=1 proposes 0 1@256
		is proposing 0 1@256
		from 2 w1=3 proposes 0 1@256
		is latched 0 1@256
	`)
}

func TestSignatureIsNeverTakenBack(t *testing.T) {
	play(t, 3, 1, latched+`
		from 2 latched 0 1@256 3@5
		from 3 latched 0 1@256 3@5
		is signed 0 1@256 3@5
		from 2 restarted durable=1            # the completed record is on its way
		from 3 restarted durable=1
		not left out
		from 2 durable=1                      # they waived this member, and went on
		from 3 durable=1
		proven 1
		is signed 0 1@256 3@5
		halts 0
		left out
	`)
}

func TestMemberIsLeftOutFromTheNextEpoch(t *testing.T) {
	const ahead = "decided 1\n next epoch\n"
	play(t, 3, 1, ahead+`
		from 3 signed 0 2@7 3@5               # no waiver names this member
		not left out
		from 3 forged:w1=1 0 2@7 3@5
		not left out
		from 3 signed:w1=1 0 2@7 3@5
		left out
		proven 1                              # member 2 has gone on as well
		not left out
	`)
	play(t, 3, 1, "admin w2=3\n"+ahead+"from 3 signed:w1=1 0 2@7 3@5\n not left out")
}

func TestWaiverFreesMembersThatALiarHasSplit(t *testing.T) {
	play(t, 3, 1, latched+`
		from 2 latched 0 1@256 3@6
		admin w1=3
		is reviewing 0 1@256 3@5              # member 2 may yet sign under no waiver
		from 2 w1=3 proposes 0 1@256 3@6
		is proposing 0 1@256
		from 2 w1=3 other-frames proposes 0 1@256
		is latched 0 1@256
		from 2 w1=3 signed:w1=3 0 1@256
		is signed 0 1@256
		completes
	`)
}

func TestWaiverKeepsALatchThatSomebodyHasSigned(t *testing.T) {
	play(t, 3, 1, latched+`
		admin w1=3
		from 2 w1=3 signed 0 1@256 3@5
		is signed 0 1@256 3@5
		completes
	`)
}

func TestUnderAWaiverOneWitnessIsEnough(t *testing.T) {
	play(t, 5, 1, `
		gap 256
		admin w1=4,5
		from 2 w1=4,5 proposes 0 1@256
		from 3 w1=4,5 proposes 0 1@256
		is latched 0 1@256
		from 4 durable=9                      # the waived are not listened to
		is latched 0 1@256
		lost 2
		from 3 w1=4,5 durable=1
		is latched 0 1@256                    # member 2 may have signed
		from 2 w1=4,5 latched 0 1@256
		is proposing 0 1@256
		runs
	`)
}

func TestWaiversAreOrdered(t *testing.T) {
	play(t, 5, 1, `
		admin w0=4
		refuses peer w0=5                     # without serials, only an admin's hand replaces
		admin w0=5
		peer w0=4,5
		refuses admin w0=4
		peer w1=3
		crash
		refuses admin w0=4,5
		admin w2=2
		admin w2=2
		refuses admin w1=3
		refuses admin w3=2,3,4
		from 3 w1=3
		passes on w2=2
		from 3 w2=2
		passes nothing
		from 3 released
		passes on w2=2
		from 3 w2=2 released
		passes nothing
	`)
}

func TestRestartSignedWithoutThisMemberBindsIt(t *testing.T) {
	const heard = `
		gap 9
		from 1 w1=3 signed:w1=3 0 1@256 2@7
	`
	play(t, 3, 3, heard+`
		lost 1
		halts 0
		peer w1=3
		is running
		admin w2=2                            # member 2 has died since
		from 1 w2=2 signed:w1=3 0 1@256 2@7
		is signed 0 1@256 2@7
		completes
	`)
	play(t, 3, 3, "decided 1"+heard+`
		left out
		proven 1                              # its further decision was acknowledged
		not left out
		runs
	`)
	play(t, 3, 3, `
		decided 1
		from 1 w1=3 longer-log signed:w1=3 0 1@256 2@7
		not left out
		runs
	`)
	play(t, 3, 3, heard+`
		admin w2=1                            # the signer was the liar
		runs
	`)
}

// sessions orders any batch, until it is told that the session is spent.
type sessions struct {
	size    uint64
	verdict atomicbcast.Verdict
}

func (s sessions) Size() uint64 { return s.size }

func (s sessions) Lookup(atomicbcast.BatchHeader) atomicbcast.Placement {
	return atomicbcast.Placement{Verdict: s.verdict}
}

func TestRejoinIsRepeatedUntilItChanges(t *testing.T) {
	r := restart.NewRejoin(restart.RejoinConfig{Member: 1, Key: keyOf(1), Sign: signer(keyOf(1)), Timeout: time.Second})
	now, table := time.Unix(1, 0), sessions{verdict: atomicbcast.Ordered}
	var last *atomicbcast.Batch
	transcript.Run(t, `
		at 256 sends-new
		at 256 waits
		timeout
		at 256 sends-same
		timeout
		at 512 sends-new       # a second power cut
		expired
		timeout
		at 512 sends-new
	`, map[string]func([]string){
		"timeout": func([]string) { now = now.Add(2 * time.Second) },
		"expired": func([]string) { table = sessions{size: 5, verdict: atomicbcast.Expired} },
		"at": func(args []string) {
			origin, _ := strconv.ParseUint(args[0], 10, 64)
			e, err := r.Step(now, 1, wormhole.Mark{ID: origin}, table)
			got := "waits"
			if e.Send != nil {
				got = map[bool]string{true: "sends-same", false: "sends-new"}[last != nil && bytes.Equal(e.Send.Bytes(), last.Bytes())]
				last = e.Send
			}
			if err != nil || got != args[1] || !e.Again.After(now) {
				t.Fatalf("the member %s, and wakes at %v: %v", got, e.Again, err)
			}
		},
	})
}
