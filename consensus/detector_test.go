package consensus_test

import (
	"testing"
	"time"

	"github.com/pawl-bft/pawl/consensus"
)

var start = time.Unix(1000, 0)

// late has a member miss its deadline in a late round, and returns when that was.
func late(t *testing.T, d *consensus.Detector, member int, since time.Time) time.Time {
	t.Helper()
	missing := func(m int) bool { return m == member }
	due := d.Await(9, since, since, missing)
	if d.Await(9, since, due.Add(-1), missing).IsZero() || !d.Await(9, since, due, missing).IsZero() || !d.Suspected(member) {
		t.Fatalf("member %d did not fall under suspicion exactly at its deadline", member)
	}
	return due
}

func TestQuorums(t *testing.T) {
	for n, want := range map[int][2]int{1: {0, 1}, 2: {0, 2}, 3: {1, 2}, 4: {1, 3}, 5: {2, 3}, 9: {4, 5}} {
		if got := [2]int{consensus.Faults(n), consensus.Quorum(n)}; got != want {
			t.Errorf("n = %d: f and quorum are %v, want %v", n, got, want)
		}
	}
}

func TestDeadMemberCostsOneTimeout(t *testing.T) {
	d := consensus.NewDetector(3, 1, time.Second)
	later := late(t, d, 2, start).Add(time.Hour)
	if due := d.Await(1, later, later, func(m int) bool { return m == 2 }); !due.IsZero() {
		t.Errorf("a suspected member is awaited for %v", due.Sub(later))
	}
	d.Heard(2)
	if d.Suspected(2) {
		t.Error("a member that takes part is still suspected")
	}
}

func TestWrongSuspicionLengthensAndCalmShortens(t *testing.T) {
	d, now := consensus.NewDetector(3, 1, time.Second), start
	for range 3 {
		now = late(t, d, 2, now)
		d.Heard(2)
	}
	if got := d.Timeout(2, 9, now); got != 8*time.Second {
		t.Errorf("after three wrong suspicions the timeout is %v", got)
	}
	if got := d.Timeout(3, 9, now); got != time.Second {
		t.Errorf("another member's timeout is %v", got)
	}
	if got := d.Timeout(2, 9, now.Add(time.Hour)); got != time.Second {
		t.Errorf("after a calm hour the timeout is %v", got)
	}
}

func TestLiarCannotStretchTheFirstRounds(t *testing.T) {
	d, now := consensus.NewDetector(3, 1, time.Second), start
	for range 3 {
		now = late(t, d, 2, now)
		d.Heard(2)
	}
	if got := d.Timeout(2, 1, now); got != time.Second {
		t.Errorf("while a quorum is quick, a late member gets %v", got)
	}
	now = late(t, d, 3, now)
	if got := d.Timeout(2, 1, now); got != 8*time.Second {
		t.Errorf("when the quorum needs it, a slow member gets %v", got)
	}
}

func TestTimeoutAllowsForSlowWormholes(t *testing.T) {
	d := consensus.NewDetector(3, 1, 250*time.Millisecond)
	d.Signed(600 * time.Millisecond)
	if got := d.Timeout(2, 1, start); got != 2050*time.Millisecond {
		t.Errorf("the timeout is %v", got)
	}
}
