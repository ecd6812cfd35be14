package client

import (
	"slices"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
)

// tour runs a probe over members that acknowledge at the given rates, starting at
// the first, and returns the numbers of those that it went to.
func tour(rates []int, length time.Duration) []int {
	members := make([]*member, len(rates))
	for i := range members {
		members[i] = &member{number: i + 1}
	}
	var s rateProbe
	at, visited := 0, []int{1}
	start := time.Unix(1000, 0)
	for now := start; now.Sub(start) < length; now = now.Add(trialTime / 4) {
		if s.measure(members[at], rates[at], now) {
			s.consider(slices.Concat(members[at+1:], members[:at+1]), (len(members)+1)/2)
		}
		if s.next != nil {
			at, visited, s.next = s.next.number-1, append(visited, s.next.number), nil
		}
	}
	return visited
}

func TestRateProbe(t *testing.T) {
	for name, c := range map[string]struct {
		rates  []int
		length time.Duration
		want   []int
	}{
		"leaves a slow member":          {[]int{10, 30, 30}, rateMemory, []int{1, 2}},
		"returns from a slow member":    {[]int{30, 10, 30}, rateMemory, []int{1, 2, 1}},
		"passes f slow members":         {[]int{10, 10, 30, 30, 30}, rateMemory, []int{1, 2, 3}},
		"tries once in a slow cluster":  {[]int{11, 10, 10}, rateMemory, []int{1, 2}},
		"tries again after a while":     {[]int{10, 10, 10}, 2 * rateMemory, []int{1, 2, 3}},
		"stays with the only member":    {[]int{10}, 2 * rateMemory, []int{1}},
		"judges nobody by a short wait": {[]int{10, 30, 30}, trialTime, []int{1}},
	} {
		if got := tour(c.rates, c.length); !slices.Equal(got, c.want) {
			t.Errorf("%s: went to %v, want %v", name, got, c.want)
		}
	}
}

func TestAMoveWaitsForWhatIsInFlight(t *testing.T) {
	cl := servetest.Start(t, servetest.Options{})
	c, err := Open(cl.ClusterFile(), cl.ClientKey())
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = c.Close() }()
	// The session is not started, so the test stands in for its goroutine.
	s := newSession(t.Context(), c, atomicbcast.Plain)
	defer s.cancel()
	sealed := func() uint64 {
		s.sealed = time.Time{}
		if err := s.queue.add(t.Context(), nil, nil); err != nil {
			t.Fatal(err)
		}
		if _, err := s.seal(); err != nil {
			t.Fatal(err)
		}
		return s.sequence
	}
	sealed()
	target := c.directory.present().member(2)
	s.probe.next = target
	if sealed() != 1 || s.active != nil {
		t.Fatal("the session went on before its batch had landed")
	}
	s.land(s.flights[0], 0)
	if sealed() != 3 || s.active.member != target {
		t.Fatal("the session did not move and go on")
	}
}
