package folder

import (
	"errors"
	"sync"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

// breaker remembers why writes have stopped. After a failed write or sync, memory
// and disk may disagree, and only opening the store again brings them together.
// So each operation that writes asks Err first, and gives its result to Fail.
type breaker struct {
	mu      sync.Mutex
	failure error
}

// Err returns the error that has stopped writes, if any.
func (b *breaker) Err() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.failure
}

// Fail stops all writes if err is not nil, and returns it.
func (b *breaker) Fail(err error) error {
	if err == nil {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	// The first failure is kept, except that a failed sync replaces it: callers
	// retry after a full disk, and must not do so if data may have been lost.
	if b.failure == nil || errors.Is(err, diskerr.ErrSyncFailed) {
		b.failure = err
	}
	return err
}

// EndWrites makes Err return ErrClosed, whatever it returned before.
func (b *breaker) EndWrites() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failure = diskerr.ErrClosed
}
