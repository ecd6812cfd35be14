package client_test

import (
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestAPipelineRidesOutEachNodesRestart(t *testing.T) {
	t.Parallel()
	n := clustertest.Start(t, setup.Options{SnapshotInterval: 1 << 20})
	c, messages := open(t, n, client.WithWindow(256<<10)), numbered(30_000, 100)
	var indexes []uint64
	for member := 1; member <= 3; member++ {
		indexes = append(indexes, send(t, c, messages[len(indexes):][:10_000], func() { n.Stop(member) })...)
		n.Start(member)
	}
	wantLog(t, c, messages, indexes)

	// After a restart the proofs come from disk.
	for member := 1; member <= 2; member++ {
		n.Stop(member)
		n.Start(member)
	}
	for _, index := range []uint64{0, 17, 12_345, 29_999} {
		receipt, err := c.Receipt(t.Context(), index)
		require.NoError(t, err)
		if entry, _, err := c.Verifier().Receipt(receipt); string(entry.Data) != string(messages[index]) || err != nil {
			t.Errorf("index %d: got %q and %v", index, entry.Data, err)
		}
	}
}

func TestCompareAndSwapCountsExactlyWhileANodeStops(t *testing.T) {
	const workers, each = 4, 10
	t.Parallel()
	n, ctx := clustertest.Start(t, setup.Options{}), t.Context()
	store := open(t, n).KV()
	require.NoError(t, store.Put(ctx, "n", []byte("0")))
	var all sync.WaitGroup
	begun := make(chan struct{}, workers*(each+1))
	for range workers {
		store := open(t, n).KV()
		all.Go(func() {
			defer func() { begun <- struct{}{} }()
			for done := 0; done < each; {
				old, err := store.Get(ctx, "n")
				if err == nil {
					count, _ := strconv.Atoi(string(old))
					err = store.CompareAndSwap(ctx, "n", old, []byte(strconv.Itoa(count+1)))
				}
				if err == nil {
					done++
					begun <- struct{}{}
				} else if !errors.Is(err, client.ErrMismatch) {
					t.Error(err)
					return
				}
			}
		})
	}
	<-begun
	n.Stop(1)
	all.Wait()
	if count, err := store.Get(ctx, "n"); string(count) != strconv.Itoa(workers*each) || err != nil {
		t.Errorf("counted to %s, with %v", count, err)
	}
}

func BenchmarkNodesPipeline(b *testing.B) {
	p := open(b, clustertest.Start(b, setup.Options{})).Pipeline(b.Context(), nil)
	message := make([]byte, 256)
	require.NoError(b, errors.Join(p.Send(message), p.Flush()))
	b.ResetTimer()
	for range b.N {
		if err := p.Send(message); err != nil {
			b.Fatal(err)
		}
	}
	require.NoError(b, p.Close())
}

func BenchmarkNodesManyClients(b *testing.B) {
	n, message := clustertest.Start(b, setup.Options{}), make([]byte, 256)
	clients := make([]*client.Client, 200)
	for i := range clients {
		clients[i] = open(b, n)
		clients[i].Status(b.Context()) // connects
	}
	var (
		all  sync.WaitGroup
		sent atomic.Int64
	)
	b.ResetTimer()
	for _, c := range clients {
		all.Go(func() {
			for sent.Add(1) <= int64(b.N) {
				if _, err := c.Submit(b.Context(), message); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	all.Wait()
}
