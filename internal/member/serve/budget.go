package serve

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
)

// budget shares out bytes. When they run short, the next to be served is the key
// that holds least, within it the stream that holds least, and then the oldest
// request. So a newcomer waits for one release, however much others have asked for.
type budget struct {
	perKey, maxWaiting int

	mu      sync.Mutex
	free    int
	keys    map[atomicbcast.ClientKey]int
	waiting []*claim
}

// account is one stream's standing with a budget.
type account struct {
	budget *budget
	key    atomicbcast.ClientKey
	held   int // guarded by budget.mu
}

type claim struct {
	account *account
	bytes   int
	outcome chan error
}

func newBudget(total, perKey, maxWaiting int) *budget {
	return &budget{free: total, perKey: perKey, maxWaiting: maxWaiting, keys: map[atomicbcast.ClientKey]int{}}
}

func (b *budget) open(key atomicbcast.ClientKey) *account { return &account{budget: b, key: key} }

// reserve waits for bytes, and fails with ErrOverloaded when patience runs out or
// too many wait.
func (a *account) reserve(ctx context.Context, bytes int, patience time.Duration) error {
	b := a.budget
	b.mu.Lock()
	if len(b.waiting) == 0 && bytes <= b.free && b.keys[a.key]+bytes <= b.perKey {
		a.take(bytes)
		b.mu.Unlock()
		return nil
	}
	c := &claim{account: a, bytes: bytes, outcome: make(chan error, 1)}
	b.waiting = append(b.waiting, c)
	if b.grant(); len(b.waiting) > b.maxWaiting {
		b.shed()
	}
	b.mu.Unlock()

	ctx, cancel := context.WithTimeoutCause(ctx, patience, ErrOverloaded)
	defer cancel()
	select {
	case err := <-c.outcome:
		return err
	case <-ctx.Done():
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	i := slices.Index(b.waiting, c)
	if i < 0 {
		return <-c.outcome
	}
	b.waiting = slices.Delete(b.waiting, i, i+1)
	b.grant()
	return context.Cause(ctx)
}

func (a *account) release(bytes int) {
	a.budget.mu.Lock()
	defer a.budget.mu.Unlock()
	a.take(-bytes)
	a.budget.grant()
}

func (a *account) take(bytes int) {
	b := a.budget
	a.held += bytes
	b.free -= bytes
	b.keys[a.key] += bytes
	if b.keys[a.key] == 0 {
		delete(b.keys, a.key)
	}
}

// compare puts the claim that is to be served first before the other.
func (b *budget) compare(x, y *claim) int {
	return cmp.Or(b.keys[x.account.key]-b.keys[y.account.key], x.account.held-y.account.held)
}

// grant serves claims in turn. It stops at one that does not fit, since passing
// over it would let small claims starve large ones.
func (b *budget) grant() {
	for len(b.waiting) > 0 {
		c := slices.MinFunc(b.waiting, b.compare)
		if c.bytes > b.free || b.keys[c.account.key]+c.bytes > b.perKey {
			return
		}
		c.account.take(c.bytes)
		b.settle(c, nil)
	}
}

// shed refuses the claim that would have been served last.
func (b *budget) shed() {
	last := b.waiting[0]
	for _, c := range b.waiting {
		if b.compare(c, last) >= 0 {
			last = c
		}
	}
	b.settle(last, ErrOverloaded)
}

func (b *budget) settle(c *claim, err error) {
	i := slices.Index(b.waiting, c)
	b.waiting = slices.Delete(b.waiting, i, i+1)
	c.outcome <- err
}
