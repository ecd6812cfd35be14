package client

import (
	"crypto/sha256"
	"fmt"
	"sync"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
)

// view alone knows who the members are, and how many must agree. It is the
// cluster file with the handovers verified since, and it never changes.
type view struct {
	cluster *cluster.Cluster
	// fingerprint covers all that open depends on.
	fingerprint [sha256.Size]byte
}

func newView(c *cluster.Cluster) view {
	h := sha256.New()
	for _, handover := range c.Chain {
		h.Write(handover.Roster.Statement())
	}
	return view{cluster: c, fingerprint: [sha256.Size]byte(h.Sum(nil))}
}

func (v view) latest() *roster.Roster { return v.cluster.Chain.Latest() }

// vouchers is f+1: enough of the present members to include a correct one.
func (v view) vouchers() int { return v.latest().Vouchers() }

// extend returns the view after an encoded handover, which may be known already.
func (v view) extend(encoded []byte) (view, error) {
	h, err := roster.ParseHandover(encoded)
	if err != nil {
		return view{}, fmt.Errorf("%w: %w", ErrBadHandover, err)
	}
	if h.Roster.Cluster != v.cluster.ID {
		return view{}, ErrOtherCluster
	}
	if h.Roster.Version <= v.latest().Version {
		return v, nil
	}
	next, err := v.cluster.Extend(h)
	if err != nil {
		return view{}, fmt.Errorf("%w: %w", ErrBadHandover, err)
	}
	return newView(next), nil
}

// handovers returns those that lead to the signers of a checkpoint of that size.
func (v view) handovers(size uint64) [][]byte {
	var encoded [][]byte
	for _, h := range v.cluster.Chain[1 : v.cluster.Chain.At(size).Version+1] {
		encoded = append(encoded, h.Bytes())
	}
	return encoded
}

// opened remembers the latest notes that this process has checked. Clients that
// run side by side get the same ones, and each costs f+1 signature checks.
var opened = struct {
	sync.Mutex
	notes map[openedKey]func() (ledger.Cosigned, error)
}{notes: map[openedKey]func() (ledger.Cosigned, error){}}

type openedKey struct {
	view [sha256.Size]byte
	note string
}

// open checks that f+1 of those who were members at its size signed the note.
func (v view) open(note []byte) (ledger.Cosigned, error) {
	const remembered = 64
	if len(note) > ledger.MaxNoteSize {
		return v.check(note)
	}
	key := openedKey{v.fingerprint, string(note)}
	opened.Lock()
	result, ok := opened.notes[key]
	if !ok {
		if len(opened.notes) == remembered {
			clear(opened.notes)
		}
		result = sync.OnceValues(func() (ledger.Cosigned, error) { return v.check([]byte(key.note)) })
		opened.notes[key] = result
	}
	opened.Unlock()
	return result()
}

func (v view) check(note []byte) (ledger.Cosigned, error) {
	claimed, err := ledger.Peek(v.cluster.ID, note)
	if err != nil {
		return ledger.Cosigned{}, err
	}
	return v.cluster.Chain.At(claimed.Size).Committee(nil).Open(note)
}
