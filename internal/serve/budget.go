package serve

import (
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
	perKey int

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
	granted chan struct{}
}

func newBudget(total, perKey int) *budget {
	return &budget{free: total, perKey: perKey, keys: map[atomicbcast.ClientKey]int{}}
}

func (b *budget) open(key atomicbcast.ClientKey) *account { return &account{budget: b, key: key} }

// reserve waits for bytes, and fails with ErrOverloaded when patience runs out.
func (a *account) reserve(ctx context.Context, bytes int, patience time.Duration) error {
	b := a.budget
	b.mu.Lock()
	if len(b.waiting) == 0 && bytes <= b.free && b.keys[a.key]+bytes <= b.perKey {
		a.take(bytes)
		b.mu.Unlock()
		return nil
	}
	c := &claim{account: a, bytes: bytes, granted: make(chan struct{})}
	b.waiting = append(b.waiting, c)
	b.grant()
	b.mu.Unlock()

	ctx, cancel := context.WithTimeoutCause(ctx, patience, ErrOverloaded)
	defer cancel()
	select {
	case <-c.granted:
		return nil
	case <-ctx.Done():
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	i := slices.Index(b.waiting, c)
	if i < 0 {
		return nil // granted meanwhile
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
	if b.keys[a.key] += bytes; b.keys[a.key] == 0 {
		delete(b.keys, a.key)
	}
}

// grant serves claims in turn. It stops at one that does not fit, since passing
// over it would let small claims starve large ones.
func (b *budget) grant() {
	for {
		best, least := -1, 0
		for i, c := range b.waiting {
			held := b.keys[c.account.key]
			if best < 0 || held < least || (held == least && c.account.held < b.waiting[best].account.held) {
				best, least = i, held
			}
		}
		if best < 0 {
			return
		}
		c := b.waiting[best]
		if c.bytes > b.free || least+c.bytes > b.perKey {
			return
		}
		b.waiting = slices.Delete(b.waiting, best, best+1)
		c.account.take(c.bytes)
		close(c.granted)
	}
}
