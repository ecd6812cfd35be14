package client_test

import (
	"context"
	"crypto/ed25519"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// leak is a cluster whose member 1 gets replaced, and whose old key then reaches
// member 2, a liar. Together they are f+1 of the first roster.
type leak struct {
	*servetest.Cluster
	t     *testing.T
	first *roster.Roster
	liar  *servetest.Member
}

func startLeak(t *testing.T) *leak {
	t.Helper()
	cl := start(t)
	return &leak{Cluster: cl, t: t, first: cl.Log.Roster(), liar: cl.Members[1]}
}

// replace makes the change, and has the clients learn of it.
func (l *leak) replace(clients ...*client.Client) {
	l.t.Helper()
	change := approved(l.t, l.Cluster, roster.Change{Op: roster.Replace, Member: newcomer(l.t, l.Cluster, 1)})
	require.NoError(l.t, openAs(l.t, l, l.AdminKey()).ApplyChange(l.t.Context(), change))
	l.Members[0].Stop()
	for _, c := range clients {
		if handovers := require.Value(c.Handovers(l.t.Context())); len(handovers) != 1 {
			l.t.Fatalf("the client knows %d changes", len(handovers))
		}
	}
}

func (l *leak) correct() []*servetest.Member { return l.Members[2:] }

// forge returns a note for a log of those leaves.
func (l *leak) forge(leaves []ledger.Hash) []byte {
	checkpoint := ledger.Checkpoint{Size: uint64(len(leaves)), Root: ledger.RootOf(leaves)}
	text := checkpoint.Text(l.first.Cluster)
	signatures := map[int][]byte{1: ed25519.Sign(l.Members[0].Key, text), 2: ed25519.Sign(l.liar.Key, text)}
	return require.Value(l.first.Committee(nil).Assemble(checkpoint, signatures)).Note
}

// unsigned returns a batch whose leaves are those of a signed one.
func unsigned(header atomicbcast.BatchHeader, message string) *atomicbcast.Batch {
	noSignature := func([]byte) []byte { return make([]byte, ed25519.SignatureSize) }
	return require.Value(atomicbcast.NewBatch([32]byte{}, header, [][]byte{[]byte(message)}, noSignature))
}

// acknowledgeFalsely has the liar place the batch at index 8. Nothing is ordered
// until it has said so twice, so the false answer is the first that the client gets.
func (l *leak) acknowledgeFalsely(batch *atomicbcast.Batch) {
	before := make([]ledger.Hash, 8)
	answer := &wire.ClientResponse_Submit{Submit: &wire.SubmitResponse{
		Checkpoint: l.forge(slices.Concat(before, batch.Leaves())),
		Placements: []*wire.SubmitResponse_Placement{{Sequence: batch.Sequence, Index: 8, Proof: ledger.JoinHashes([]ledger.Hash{ledger.RootOf(before)})}},
	}}
	l.Gate.Lock()
	resume := sync.OnceFunc(l.Gate.Unlock)
	l.t.Cleanup(resume)
	var told atomic.Int64
	l.liar.Lie(func(r *servetest.Response) {
		if r.GetAnswer() != nil && r.GetSubmit() == nil {
			return
		}
		r.Answer = answer
		if told.Add(1) == 2 {
			resume()
		}
	})
}

func TestAFormerMembersKeyCannotAcknowledge(t *testing.T) {
	const message = "late"
	prepared := func(l *leak, c *client.Client) (*atomicbcast.Batch, func() (uint64, error)) {
		p := require.Value(c.Prepare(l.t.Context(), client.Message, []byte(message)))
		return require.Value(atomicbcast.ParseBatch(p)), func() (uint64, error) { return c.SubmitPrepared(l.t.Context(), p) }
	}
	continued := func(l *leak, c *client.Client) (*atomicbcast.Batch, func() (uint64, error)) {
		_, first, err := l.Log.Batch(require.Value(c.Submit(l.t.Context(), nil)))
		require.NoError(l.t, err)
		header := atomicbcast.BatchHeader{Session: require.Value(atomicbcast.ParseBatch(first)).Session, Sequence: 1}
		return unsigned(header, message), func() (uint64, error) { return c.Submit(l.t.Context(), []byte(message)) }
	}
	for name, test := range map[string]struct {
		begin        func(*leak, *client.Client) (*atomicbcast.Batch, func() (uint64, error))
		beforeChange bool
	}{
		"a batch prepared after the change":  {prepared, false},
		"a batch prepared before the change": {prepared, true},
		"a session begun before the change":  {continued, true},
	} {
		t.Run(name, func(t *testing.T) {
			l := startLeak(t)
			c := open(t, l)
			send(t, c, numbered(5, 1), nil)
			change := sync.OnceFunc(func() {
				send(t, c, numbered(5, 1), nil)
				l.replace(c)
			})
			if !test.beforeChange {
				change()
			}
			batch, submit := test.begin(l, c)
			change()
			want := l.Log.Tree().Size()
			l.acknowledgeFalsely(batch)
			if index, err := submit(); index != want || err != nil {
				t.Errorf("got index %d and %v, want %d", index, err, want)
			}
		})
	}
}

func TestAFormerMembersKeyCannotForgeTheHead(t *testing.T) {
	l := startLeak(t)
	send(t, open(t, l), numbered(5, 1), nil)
	l.replace()
	want := l.Log.Tree().Checkpoint()
	note, lied := l.forge(make([]ledger.Hash, want.Size)), make(chan struct{})
	release := sync.OnceFunc(func() { close(lied) })
	t.Cleanup(release)
	var told atomic.Int64
	l.liar.Lie(func(r *servetest.Response) {
		if head := r.GetHead(); head != nil {
			head.Checkpoint = note
			// The first answer only tells the client of the change.
			if told.Add(1) == 2 {
				release()
			}
		}
	})
	for _, m := range l.correct() {
		m.Lie(func(*servetest.Response) { <-lied })
	}
	c := open(t, l)
	if head, err := c.Checkpoint(t.Context()); head.Size != want.Size || head.Root != want.Root || err != nil {
		t.Fatalf("got %+v and %v, want %+v", head, err, want)
	}
	require.Value(c.ConsistencyProof(t.Context(), client.Checkpoint{Size: want.Size, Root: want.Root}))
}

func TestAHeadForgedBeforeTheChangeWasKnownIsForgotten(t *testing.T) {
	l := startLeak(t)
	l.replace()
	note := l.forge(make([]ledger.Hash, 100))
	l.liar.Lie(func(r *servetest.Response) {
		r.RosterVersion, r.Answer = 0, &wire.ClientResponse_Head{Head: &wire.HeadResponse{Checkpoint: note}}
	})
	l.Members[2].Lie(func(r *servetest.Response) { r.Withheld = true })
	c := open(t, l)
	require.Value(c.Handovers(t.Context()))
	l.Members[2].Lie(func(*servetest.Response) {})
	if head, err := c.Checkpoint(t.Context()); head.Size != 1 || err != nil {
		t.Errorf("got size %d and %v", head.Size, err)
	}
}

func TestAFormerMembersKeyCannotForgeEntries(t *testing.T) {
	for name, fetch := range map[string]func(context.Context, *client.Client) error{
		"read": func(ctx context.Context, c *client.Client) error { return firstError(ctx, c, client.ReadOptions{}) },
		"one's copy": func(ctx context.Context, c *client.Client) error {
			return firstError(ctx, c, client.ReadOptions{Member: 2})
		},
		"follow": func(ctx context.Context, c *client.Client) error {
			return firstError(ctx, c, client.ReadOptions{Follow: true})
		},
		"receipt": func(ctx context.Context, c *client.Client) error {
			_, err := c.Receipt(ctx, 0)
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			l := startLeak(t)
			c := open(t, l)
			send(t, c, numbered(5, 1), nil)
			l.replace(c)
			batch := unsigned(atomicbcast.BatchHeader{}, "never ordered")
			note := l.forge(batch.Leaves())
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			var told atomic.Int64
			l.liar.Lie(func(r *servetest.Response) {
				switch {
				case r.GetRead() != nil:
					r.Answer, r.Body = &wire.ClientResponse_Read{Read: &wire.ReadResponse{Checkpoint: note}}, wire.AppendToPage(nil, batch.Bytes())
				case r.GetReceipt() != nil:
					r.Answer = &wire.ClientResponse_Receipt{Receipt: &wire.ReceiptResponse{Checkpoint: note}}
					for entry := range require.Value(atomicbcast.BatchEntries(batch.Bytes())) {
						r.Body = entry.AppendRecord(nil)
					}
				default:
					return
				}
				if told.Add(1) == 3 {
					cancel()
				}
			})
			// No true entry may hide a missing check.
			for _, m := range l.correct() {
				m.Lie(func(r *servetest.Response) {
					if r.GetRead() != nil || r.GetReceipt() != nil {
						refuse(wire.Refusal_UNAVAILABLE)(r)
					}
				})
			}
			wantError(t, fetch(ctx, c), context.Canceled)
		})
	}
}

// firstError returns the error that comes in place of a read's first entry, if any.
func firstError(ctx context.Context, c *client.Client, options client.ReadOptions) error {
	for _, err := range c.Read(ctx, options) {
		return err
	}
	return nil
}

func TestTheLastCheckpointBeforeAChangeServesUntilTheNext(t *testing.T) {
	l := startLeak(t)
	send(t, open(t, l), numbered(5, 1), nil)
	l.replace()
	// Member 2 signed it and member 3 sends it, which makes f+1 of the present three.
	l.Members[1].Stop()
	l.Members[3].Stop()
	if entries := readAll(t, open(t, l), client.ReadOptions{Member: 3}); len(entries) != 6 {
		t.Errorf("member 3 alone gave %d entries", len(entries))
	}
	l.Members[1].Start()
	for _, options := range []client.ReadOptions{{}, {Member: 2}} {
		if entries := readAll(t, open(t, l), options); len(entries) != 6 {
			t.Errorf("%+v gave %d entries", options, len(entries))
		}
	}
	receipt := require.Value(open(t, l).Receipt(t.Context(), 0))
	_, _, err := require.Value(client.NewVerifier(l.ClusterFile())).Receipt(receipt)
	require.NoError(t, err)
}

func TestAMemberThatLagsBehindAChangeServesItsCopy(t *testing.T) {
	l := startLeak(t)
	c, lagging := open(t, l), l.Members[1]
	send(t, c, numbered(5, 1), nil)
	var page atomic.Pointer[servetest.Response]
	lagging.Lie(func(r *servetest.Response) {
		if r.GetRead() != nil {
			page.Store(&servetest.Response{ClientResponse: proto.CloneOf(r.ClientResponse), Body: r.Body})
		}
	})
	readAll(t, c, client.ReadOptions{Member: 2})
	l.replace(c)
	send(t, c, numbered(5, 1), nil)
	lagging.Lie(func(r *servetest.Response) {
		if r.GetRead() != nil {
			*r = *page.Load()
		}
	})
	require.NoError(t, firstError(t.Context(), open(t, l), client.ReadOptions{Member: 2}))
}
