package oarcast

import (
	"crypto/sha256"
	"errors"
	"math/bits"
	"slices"
)

var errSignature = errors.New("a signature that does not verify")

// echoes is ARcast for what one signer says in one slot: a member echoes a signed
// statement when it first sees it, and delivers it on t+1 echoes.
//
// In the paper a liar can have any number of statements delivered, so it can fill
// every member's memory. Here a member holds and echoes two at most. Two prove
// that the signer lies, and the proof spreads as a statement does. So if a member
// delivers a statement, every correct member delivers it or convicts its signer.
type echoes struct {
	held []echoed
	// once and twice are the members that have echoed that many statements.
	once, twice members
}

type echoed struct {
	digest [sha256.Size]byte
	by     members
}

// members is a set, with member 1 in the lowest bit.
type members uint64

func (m members) has(member int) bool { return m>>(member-1)&1 != 0 }

func (m *members) add(member int) { *m |= 1 << (member - 1) }

func (m members) count() int { return bits.OnesCount64(uint64(m)) }

// hear counts an echo, and reports whether to echo it in turn.
func (e *echoes) hear(from int, digest [sha256.Size]byte, verify func() bool) (fresh bool, err error) {
	i := e.index(digest)
	if i < 0 && len(e.held) < 2 {
		if !verify() {
			return false, errSignature
		}
		i, fresh, e.held = len(e.held), true, append(e.held, echoed{digest: digest})
	}
	if i >= 0 {
		e.held[i].by.add(from)
	}
	if e.once.has(from) {
		e.twice.add(from)
	}
	e.once.add(from)
	return fresh, nil
}

func (e *echoes) delivered(digest [sha256.Size]byte, faults int) bool {
	i := e.index(digest)
	return i >= 0 && e.held[i].by.count() > faults
}

// convicted waits, like delivered, until a correct member has passed the proof on.
func (e *echoes) convicted(faults int) bool { return len(e.held) == 2 && e.twice.count() > faults }

func (e *echoes) index(digest [sha256.Size]byte) int {
	return slices.IndexFunc(e.held, func(h echoed) bool { return h.digest == digest })
}
