package client

import "time"

const (
	// leastPatience is how long a mute or censoring member can hold up a client
	// of a fast cluster.
	leastPatience = 400 * time.Millisecond
	// leastBacklogPatience is the same for a member that trickles acknowledgements.
	leastBacklogPatience = 2 * time.Second
	mostPatience         = 20 * time.Second

	// headroom is how many times longer than usual a wait may take.
	headroom = 3
	// calmWaits in a row let patience shrink to fit them.
	calmWaits = 16
)

// patience learns how long a wait may take before another member is tried.
//
// It grows only from a wait during which another member was tried and did no
// better. So a liar cannot stretch it by answering ever later, just in time.
type patience struct {
	least, limit time.Duration

	longest time.Duration
	waits   int
}

func newPatience(least time.Duration) patience { return patience{least: least, limit: least} }

// learn takes how long the member that answered first had needed.
func (p *patience) learn(wait time.Duration, othersTried bool) {
	if othersTried {
		p.limit = max(p.limit, min(headroom*wait, mostPatience))
	}
	p.longest = max(p.longest, wait)
	if p.waits++; p.waits == calmWaits {
		p.limit = min(p.limit, max(headroom*p.longest, p.least))
		p.longest, p.waits = 0, 0
	}
}
