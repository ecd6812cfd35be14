package servetest

import (
	"context"
	"crypto/ed25519"
	"sort"
	"sync"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/serve"
)

// Log stands in for consensus: one log in memory, which all members share.
type Log struct {
	application app.Application
	tree        *ledger.Tree

	mu         sync.Mutex
	keys       map[roster.Key]ed25519.PrivateKey
	chain      roster.Chain
	checkpoint ledger.Cosigned
	grown      chan struct{}
	runs       []run
	sessions   map[atomicbcast.Session]*session
	floor      uint64
	results    map[uint64][]byte
}

type run struct {
	first uint64
	batch *atomicbcast.Batch
}

type session struct {
	next   uint64
	placed map[uint64]uint64
}

// order applies the session rules to a batch.
func (l *Log) order(batch *atomicbcast.Batch) (uint64, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.sessions[batch.Session]
	if s == nil {
		if batch.Sequence != 0 || batch.Session.Since < l.floor || batch.Session.Since > l.tree.Size() {
			return 0, serve.ErrSessionExpired
		}
		s = &session{placed: map[uint64]uint64{}}
		l.sessions[batch.Session] = s
	}
	if index, ok := s.placed[batch.Sequence]; ok {
		return index, nil
	}
	if batch.Sequence != s.next {
		return 0, serve.ErrOutOfTurn
	}
	index := l.tree.Size()
	s.placed[batch.Sequence], s.next = index, s.next+uint64(batch.Len())
	l.runs = append(l.runs, run{index, batch})
	if err := l.tree.Append(batch.Leaves()); err != nil {
		return 0, err
	}
	if err := l.cosign(); err != nil {
		return 0, err
	}
	if batch.Kind != atomicbcast.Plain {
		entries, _ := atomicbcast.BatchEntries(batch.Bytes())
		for e := range entries {
			l.results[index] = l.apply(index, e)
		}
	}
	return index, nil
}

func (l *Log) apply(index uint64, e atomicbcast.Entry) []byte {
	if e.Kind == atomicbcast.Command {
		return l.application.Apply(app.Command{Index: index, Client: cluster.PeerID(e.Client[:]).String(), Data: e.Data})
	}
	old := l.chain.Latest()
	change, err := roster.ParseChange(e.Data)
	if err == nil {
		err = old.Approved(change, nil)
	}
	if err != nil {
		return []byte(err.Error())
	}
	next, err := old.Apply(change)
	if err != nil {
		return []byte(err.Error())
	}
	next.From = index + 1
	l.chain = append(l.chain[:len(l.chain):len(l.chain)], roster.Handover{Roster: next, Signatures: l.sign(next.Statement())})
	return nil
}

func (l *Log) cosign() (err error) {
	checkpoint, r := l.tree.Checkpoint(), l.chain.Latest()
	l.checkpoint, err = r.Committee(nil).Assemble(checkpoint, l.sign(checkpoint.Text(r.Cluster)))
	close(l.grown)
	l.grown = make(chan struct{})
	return err
}

// sign returns the signatures of the first f+1 members.
func (l *Log) sign(statement []byte) map[int][]byte {
	r, signatures := l.chain.Latest(), map[int][]byte{}
	for _, m := range r.Members[:r.Vouchers()] {
		signatures[m.Number] = ed25519.Sign(l.keys[m.Key], statement)
	}
	return signatures
}

// ForgetSessions evicts every session, and every result.
func (l *Log) ForgetSessions() {
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(l.sessions)
	clear(l.results)
	l.floor = l.tree.Size()
}

// Prune drops the entries before first.
func (l *Log) Prune(first uint64) error {
	base, err := l.tree.FrontierAt(first)
	if err != nil {
		return err
	}
	return l.tree.Prune(base)
}

// Batches returns how many batches have been ordered.
func (l *Log) Batches() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.runs)
}

// Tree implements serve.Backend.
func (l *Log) Tree() *ledger.Tree { return l.tree }

// Chain implements serve.Backend.
func (l *Log) Chain() roster.Chain {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.chain
}

// Roster implements serve.Backend.
func (l *Log) Roster() *roster.Roster { return l.Chain().Latest() }

// Checkpoint implements serve.Backend.
func (l *Log) Checkpoint(ctx context.Context, size uint64) (ledger.Cosigned, error) {
	for {
		l.mu.Lock()
		checkpoint, grown := l.checkpoint, l.grown
		l.mu.Unlock()
		if checkpoint.Size >= size {
			return checkpoint, nil
		}
		select {
		case <-grown:
		case <-ctx.Done():
			return ledger.Cosigned{}, ctx.Err()
		}
	}
}

// Batch implements serve.Backend.
func (l *Log) Batch(index uint64) (uint64, []byte, error) {
	if index < l.tree.First() {
		return 0, nil, serve.ErrPruned
	}
	r := l.runAt(index)
	return r.first, r.batch.Bytes(), nil
}

func (l *Log) runAt(index uint64) run {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.runs[sort.Search(len(l.runs), func(i int) bool { return l.runs[i].first > index })-1]
}

// Result implements serve.Backend.
func (l *Log) Result(ctx context.Context, session atomicbcast.Session, sequence, index uint64) ([]byte, error) {
	if _, err := l.Checkpoint(ctx, index+1); err != nil {
		return nil, err
	}
	batch := l.runAt(index).batch
	l.mu.Lock()
	defer l.mu.Unlock()
	result, ok := l.results[index]
	if !ok || batch.Session != session || batch.Sequence != sequence {
		return nil, serve.ErrResultGone
	}
	return result, nil
}

// storage keeps no nodes, and computes those that the tree's cache has dropped.
type storage struct{ log *Log }

func (storage) AppendHash(int, uint64, ledger.Hash) error { return nil }

func (s storage) Hash(level int, index uint64) (ledger.Hash, error) {
	leaves, err := s.Leaves(index<<level, 1<<level)
	return ledger.RootOf(leaves), err
}

func (s storage) Leaves(first uint64, count int) ([]ledger.Hash, error) {
	var leaves []ledger.Hash
	for len(leaves) < count {
		at := first + uint64(len(leaves))
		r := s.log.runAt(at)
		leaves = append(leaves, r.batch.Leaves()[at-r.first:]...)
	}
	return leaves[:count], nil
}
