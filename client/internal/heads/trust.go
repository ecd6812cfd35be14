// Package heads holds a client's rules about checkpoints: which it may believe, and
// when it has heard enough members to say where the log ends. It does no IO and
// reads no clock.
package heads

import (
	"errors"
	"maps"
	"sync"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
)

// Why Trust does not believe a checkpoint.
var (
	// ErrUnconfirmed is no fault of the sender's. Another member may confirm it.
	ErrUnconfirmed = errors.New("its checkpoint was signed by former members, and too few of the present ones confirm it")
	// ErrConflict reports a checkpoint that cannot be true beside a believed one.
	ErrConflict = errors.New("its checkpoint differs from another cosigned one of that size")
)

// Trust decides which checkpoints to believe while one roster is the newest known.
// It is safe for concurrent use.
//
// Only that roster is taken to have at most f faulty members. The keys of those who
// have left may leak, and then f+1 signatures of an earlier roster prove nothing.
// So a checkpoint needs f+1 present members to vouch for it. A member vouches by
// signing it, or by sending it over a connection that proves its key, since a
// correct member sends no checkpoint that differs from its own log.
//
// That holds up no honest checkpoint for long. The members that have caught up
// either send one that the present roster signed, or all send the same last one of
// the roster before.
//
// A new roster starts with a new Trust, as what was believed before may be forged.
type Trust struct {
	present *roster.Roster

	mu     sync.Mutex
	newest ledger.Cosigned
	// claims holds the last earlier roster's checkpoint that each member has sent.
	claims map[roster.Key]claim
}

type claim struct {
	checkpoint ledger.Checkpoint
	vouchers   map[roster.Key]bool
	believed   bool
}

// NewTrust returns a Trust that believes nothing yet.
func NewTrust(present *roster.Roster) *Trust {
	return &Trust{present: present, claims: map[roster.Key]claim{}}
}

// Judge returns nil if the checkpoint is to be believed. Its signatures must have
// been verified under signers, the roster that was in force at its size.
func (t *Trust) Judge(c ledger.Cosigned, signers *roster.Roster, sender roster.Key) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c.Size > 0 && c.Size == t.newest.Size {
		if c.Root != t.newest.Root {
			return ErrConflict
		}
		return nil
	}
	if signers.Version != t.present.Version && !t.vouch(c, signers, sender) {
		return ErrUnconfirmed
	}
	if c.Size > t.newest.Size {
		t.newest = c
	}
	return nil
}

// vouch adds the signers and the sender to those who vouch for an earlier roster's
// checkpoint, and reports whether they are enough.
func (t *Trust) vouch(c ledger.Cosigned, signers *roster.Roster, sender roster.Key) bool {
	merged := claim{checkpoint: c.Checkpoint, vouchers: map[roster.Key]bool{sender: true}}
	for _, number := range c.Signers {
		if m, ok := signers.Member(number); ok {
			merged.vouchers[m.Key] = true
		}
	}
	for _, other := range t.claims {
		if other.checkpoint == c.Checkpoint {
			maps.Copy(merged.vouchers, other.vouchers)
			merged.believed = merged.believed || other.believed
		}
	}
	seated := 0
	for _, m := range t.present.Members {
		if merged.vouchers[m.Key] {
			seated++
		}
	}
	merged.believed = merged.believed || seated >= t.present.Vouchers()
	t.claims[sender] = merged
	return merged.believed
}

// Proved records that a checkpoint which Judge found unconfirmed is true after all,
// because a consistency proof leads from it to a believed one.
func (t *Trust) Proved(c ledger.Checkpoint, sender roster.Key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.claims[sender] = claim{checkpoint: c, believed: true}
}

// Newest returns the largest believed checkpoint, or the zero value.
func (t *Trust) Newest() ledger.Cosigned {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.newest
}

// Reached returns the largest size that the log is known to have reached. The
// handover to the present roster proves one, as a checkpoint does.
func (t *Trust) Reached() uint64 { return max(t.Newest().Size, t.present.From) }
