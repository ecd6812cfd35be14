package waste

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/rbcast"
)

const (
	kib       = 1 << 10
	testLimit = 960 * kib
)

var firstStreams = map[int]int{1: 1, 2: 2, 3: 3}

// run feeds the accounts of three members.
type run struct {
	*Accounts
	hole     *sim.Wormhole
	taken    [3]uint64
	instance uint64
	out      step.Out
}

func newRun(cfg Config) *run {
	r := &run{Accounts: New(cfg), hole: (&sim.World{Rand: rand.New(rand.NewPCG(1, 2))}).NewWormhole(false)}
	r.Reread(firstStreams)
	return r
}

func (r *run) take(member int, p *atomicbcast.Payload) {
	r.queue(member, p)
	r.Read(member, r.taken[member-1], &r.out)
}

// queue takes a frame that the core does not read yet.
func (r *run) queue(member int, p *atomicbcast.Payload) {
	r.taken[member-1]++
	group := rbcast.Group{Members: []rbcast.Member{{Number: member, Wormhole: r.hole}}}
	f := rbcast.Frame[*atomicbcast.Payload]{Sender: member, Position: r.taken[member-1], Payload: p}
	f.Certificate = require.Value(r.hole.Certify(r.hole.At(), group.Digest(member, f.Position, p)))
	r.Took(member, require.Value(rbcast.Verify(group, f)))
}

// pad takes a frame of that cost, which holds no batch.
func (r *run) pad(member, cost int) {
	r.take(member, atomicbcast.ParsePayload(make([]byte, cost-frameCost)))
}

// carry takes a frame with a batch, and returns its cost.
func (r *run) carry(member, size int) int {
	unsigned := func([]byte) []byte { return make([]byte, 64) }
	b := require.Value(atomicbcast.NewBatch([32]byte{}, atomicbcast.BatchHeader{}, [][]byte{make([]byte, size)}, unsigned))
	p := atomicbcast.NewPayload(nil, nil, []*atomicbcast.Batch{b})
	r.take(member, p)
	return len(p.Bytes()) + frameCost
}

// decide covers all that was taken. With a round of 0, the credit for votes is 1 KiB.
func (r *run) decide(d atomicbcast.Decision) {
	r.instance++
	d.Instance, d.Cut = r.instance, r.taken[:]
	r.Decided(&d, []int{1, 2, 3}, &r.out)
}

func (r *run) debts() (debts [3]int) {
	for member, acc := range r.members {
		debts[member-1] = acc.debt
	}
	return debts
}

func batchOf(weight int, verdict atomicbcast.Verdict) atomicbcast.Decision {
	b := atomicbcast.Delivery{Length: weight - limit.BatchOverhead, Placement: atomicbcast.Placement{Verdict: verdict}}
	return atomicbcast.Decision{Batches: []atomicbcast.Delivery{b}}
}

func TestDebtsAfterADecision(t *testing.T) {
	cases := map[string]struct {
		padding  [3]int // in KiB, as is want
		decision atomicbcast.Decision
		want     [3]int
	}{
		"votes are free":                 {padding: [3]int{1, 1, 1}},
		"padding is debt":                {padding: [3]int{1, 1, 101}, want: [3]int{0, 0, 100}},
		"each round earns credit":        {[3]int{1, 1, 101}, atomicbcast.Decision{Round: 4}, [3]int{0, 0, 96}},
		"an ordered batch counts twice":  {[3]int{1, 1, 101}, batchOf(10*kib, atomicbcast.Ordered), [3]int{0, 0, 80}},
		"a repeat earns nothing":         {[3]int{1, 1, 101}, batchOf(10*kib, atomicbcast.Repeated), [3]int{0, 0, 100}},
		"an agreement earns credit":      {[3]int{1, 1, 101}, atomicbcast.Decision{Agreed: make([]atomicbcast.Topic, 1)}, [3]int{0, 0, 36}},
		"credit is not saved up":         {padding: [3]int{1, 1, 101}, decision: batchOf(500*kib, atomicbcast.Ordered)},
		"what f+1 owe is taken off them": {padding: [3]int{11, 31, 101}, want: [3]int{0, 0, 70}},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			r := newRun(Config{Limit: testLimit})
			for i := range 3 {
				r.pad(i+1, c.padding[i]*kib)
				c.want[i] *= kib
			}
			r.decide(c.decision)
			if got := r.debts(); got != c.want {
				t.Errorf("the debts are %v, want %v", got, c.want)
			}
		})
	}
}

func TestMemberPaysForTheVotesOfAnInstanceThatItStartedInVain(t *testing.T) {
	r := newRun(Config{})
	cost := r.carry(3, 1)
	r.decide(atomicbcast.Decision{})
	if got, want := r.debts(), [3]int{0, 0, cost + 2*3*kib - kib}; got != want {
		t.Errorf("the debts are %v, want %v", got, want)
	}
}

func TestLimits(t *testing.T) {
	cases := map[string]struct {
		debt, unordered, votes int
		overdrawn, mayCarry    bool
	}{
		"at a third":                 {debt: testLimit / 3, mayCarry: true},
		"beyond a third":             {debt: testLimit/3 + 1},
		"at the limit":               {debt: testLimit},
		"beyond the limit":           {debt: testLimit + 1, overdrawn: true},
		"beyond it with a batch":     {debt: testLimit - 100*kib, unordered: 100 * kib, overdrawn: true},
		"a batch is not a vote":      {unordered: 300 * kib, mayCarry: true},
		"votes that fill the window": {votes: 200 * kib, mayCarry: true},
		"votes beyond the window":    {votes: 200*kib + 1, overdrawn: true, mayCarry: true},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			r := newRun(Config{Limit: testLimit, Window: 300 * kib})
			r.pad(3, c.debt+kib)
			r.decide(atomicbcast.Decision{})
			if c.unordered > 0 {
				r.carry(3, c.unordered)
			}
			if c.votes > 0 {
				r.pad(3, c.votes+frameCost)
			}
			if r.Overdrawn(3) != c.overdrawn || r.MayCarry(3) != c.mayCarry || r.Overdrawn(2) {
				t.Errorf("overdrawn: %v, may carry: %v, another is overdrawn: %v", r.Overdrawn(3), r.MayCarry(3), r.Overdrawn(2))
			}
		})
	}
}

// A replay takes all stored frames at once, long before their credit.
func TestFramesRaiseNoAlarmUntilTheyAreRead(t *testing.T) {
	r := newRun(Config{Limit: testLimit})
	for range 3 {
		r.queue(3, atomicbcast.ParsePayload(make([]byte, testLimit/2)))
	}
	r.Read(3, 1, &r.out)
	if !r.Overdrawn(3) || len(r.out.Events) > 0 {
		t.Fatalf("overdrawn: %v, with events %v", r.Overdrawn(3), r.out.Events)
	}
	r.Read(3, 2, &r.out)
	if len(r.out.Events) != 1 {
		t.Fatalf("want one alarm, not %v", r.out.Events)
	}
}

func TestAlarmSoundsAgainOnlyAfterMostIsEarnedBack(t *testing.T) {
	r := newRun(Config{Limit: testLimit})
	for _, c := range []struct{ earned, alarms int }{{100 * kib, 1}, {2 * testLimit, 1}, {100 * kib, 2}} {
		r.pad(3, testLimit+kib)
		r.decide(batchOf(c.earned, atomicbcast.Ordered))
		if len(r.out.Events) != c.alarms || !strings.Contains(r.out.Events[0].Text, "pawl member remove 3") {
			t.Fatalf("want %d alarms about member 3, not %v", c.alarms, r.out.Events)
		}
	}
}

func TestReread(t *testing.T) {
	cases := map[string]struct {
		streams map[int]int
		want    int
	}{
		"the same stream is counted afresh":  {firstStreams, 100 * kib},
		"a rejoin turns the rest into debt":  {map[int]int{1: 1, 2: 2, 3: 4}, 150 * kib},
		"a removed member leaves no account": {map[int]int{1: 1, 2: 2}, 0},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			r := newRun(Config{})
			r.pad(3, 101*kib)
			r.decide(atomicbcast.Decision{})
			r.pad(3, 50*kib)
			r.Reread(c.streams)
			if got := r.debts()[2]; got != c.want {
				t.Errorf("the debt is %d, want %d", got, c.want)
			}
		})
	}
}

// The decision that replaces a member is settled before its account is forgotten.
func TestSuccessorInheritsNoDebt(t *testing.T) {
	r := newRun(Config{Limit: testLimit})
	r.pad(3, 2*testLimit)
	r.decide(atomicbcast.Decision{})
	r.pad(3, 50*kib)
	r.Forget(3, r.instance)
	r.Reread(map[int]int{1: 1, 2: 2, 3: 4})
	if got := r.debts()[2]; got != 0 {
		t.Errorf("the successor starts with a debt of %d", got)
	}
}

// A crash can leave the file ahead of the latest snapshot.
func TestReplayLeavesSavedDebtsAlone(t *testing.T) {
	before := newRun(Config{Limit: testLimit})
	after := newRun(Config{Limit: testLimit})
	history := func(r *run) {
		r.decide(atomicbcast.Decision{})
		r.Forget(3, r.instance)
		r.Reread(map[int]int{1: 1, 2: 2, 3: 4})
		r.pad(3, 101*kib)
		r.decide(atomicbcast.Decision{})
	}
	history(before)
	require.NoError(t, after.Load(before.Save()))
	after.Reread(firstStreams)
	history(after)
	if got, want := after.debts(), [3]int{0, 0, 100 * kib}; got != want {
		t.Errorf("after replay the debts are %v, want %v", got, want)
	}
}

func TestFileIsWrittenOnlyWhileADebtMatters(t *testing.T) {
	r := newRun(Config{Limit: testLimit})
	for i, c := range []struct {
		padding, earned int
		written         bool
	}{{0, 0, false}, {1, 0, true}, {0, testLimit, true}, {0, 0, false}} {
		r.pad(3, c.padding+kib)
		d := atomicbcast.Decision{}
		if c.earned > 0 {
			d = batchOf(c.earned, atomicbcast.Ordered)
		}
		r.decide(d)
		if written := r.Save() != nil; written != c.written {
			t.Errorf("snapshot %d writes the file: %v", i, written)
		}
	}
}

func FuzzLoad(f *testing.F) {
	f.Add([]byte{fileVersion, 9, 2, 1, 0, 3, 0x80, 0x80, 0x40})
	f.Add([]byte{fileVersion, 9, 2, 1, 0})
	f.Add([]byte{fileVersion + 1, 0, 0})
	f.Fuzz(func(t *testing.T, content []byte) {
		a, again := New(Config{}), New(Config{})
		if err := a.Load(content); err != nil {
			if len(a.members) > 0 || a.asOf > 0 {
				t.Fatalf("a refused file has changed the accounts: %v", err)
			}
			return
		}
		require.NoError(t, again.Load(a.Save()))
		same := func(x, y *account) bool { return x.debt == y.debt }
		if again.asOf != a.asOf || !maps.EqualFunc(a.members, again.members, same) {
			t.Fatalf("the accounts of members %v change when saved and loaded", slices.Collect(maps.Keys(a.members)))
		}
	})
}

func TestOnlyMotionsInADecidedAgreementPayForAnEmptyInstance(t *testing.T) {
	r := newRun(Config{Limit: testLimit, Agreed: func(topic atomicbcast.Topic) bool { return topic.Name == "decided" }})
	for member, name := range map[int]string{2: "open", 3: "decided"} {
		motion := atomicbcast.Motion{Topic: atomicbcast.Topic{Protocol: atomicbcast.MR, Name: name}}
		r.take(member, atomicbcast.NewPayload(nil, []atomicbcast.Motion{motion}, nil))
	}
	r.decide(atomicbcast.Decision{})
	if debts := r.debts(); debts[1] != 0 || debts[2] < 5*kib {
		t.Errorf("the debts are %v, want none but member 3's", debts)
	}
}
