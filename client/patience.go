package client

import "time"

const (
	// leastPatience is how long a mute or censoring member can hold up a client
	// of a fast cluster.
	leastPatience = 400 * time.Millisecond
	// leastBacklogPatience is the same for a member that trickles acknowledgements.
	leastBacklogPatience = 2 * time.Second
	mostPatience         = 20 * time.Second
	// resendRate, in bytes a second, lengthens both for a session with much in
	// flight. Sending it all again would only add to a busy cluster's load.
	resendRate = 32 << 20

	// headroom is how many times longer than usual a wait may take.
	headroom = 3
	// calmWaits in a row let patience shrink to fit them.
	calmWaits = 16
)

// patience learns how long a wait may take before another member is tried.
//
// It grows only by how long a second member also failed to do better. So a liar
// cannot stretch it by answering ever later, nor by answering just too late.
type patience struct {
	least, limit time.Duration

	longest time.Duration
	waits   int
}

func newPatience(least time.Duration) patience { return patience{least: least, limit: least} }

// learn takes how long the member that answered first had needed, and for how
// much of that time another was being tried too.
func (p *patience) learn(wait, confirmed time.Duration) {
	p.limit = max(p.limit, min(p.limit+headroom*confirmed, headroom*wait, mostPatience))
	p.longest = max(p.longest, wait)
	p.waits++
	if p.waits == calmWaits {
		p.limit = min(p.limit, max(headroom*p.longest, p.least))
		p.longest, p.waits = 0, 0
	}
}
