package client_test

import (
	"bytes"
	"context"
	"errors"
	"math"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestReadFromAnyIndex(t *testing.T) {
	c, messages := open(t, start(t)), numbered(2000, 700)
	if entries := readAll(t, c, client.ReadOptions{}); len(entries) != 0 {
		t.Fatalf("an empty log holds %v", entries)
	}
	send(t, c, messages, nil)
	for _, from := range []uint64{0, 1, 1234, 1999, 2000, 1<<64 - 1} {
		entries := readAll(t, c, client.ReadOptions{From: from})
		if want := messages[min(from, 2000):]; len(entries) != len(want) || (len(want) > 0 && !bytes.Equal(entries[0].Data, want[0])) {
			t.Errorf("from %d: got %d entries", from, len(entries))
		}
	}
}

func TestFollowResumesAcrossMembers(t *testing.T) {
	cl := start(t)
	writer, next := open(t, cl), uint64(0)
	send(t, writer, numbered(1, 1), nil)
	for entry, err := range open(t, cl).Read(t.Context(), client.ReadOptions{Follow: true}) {
		require.NoError(t, err)
		if entry.Index != next {
			t.Fatalf("followed to index %d, want %d", entry.Index, next)
		}
		next++
		if next == 5 {
			return
		}
		if next > 1 {
			cl.Members[(next-1)%3].Start()
		}
		cl.Members[next%3].Stop()
		_, err = writer.Submit(t.Context(), nil)
		require.NoError(t, err)
	}
	t.Fatal("following ended")
}

func TestUnsettledMembersDoNotSayWhereTheLogEnds(t *testing.T) {
	cl := start(t)
	send(t, open(t, cl), numbered(5, 3), nil)
	cl.Gate.Lock()
	defer cl.Gate.Unlock()
	cl.Members[0].Doubts.Store(math.MaxInt64)
	cl.Members[1].Doubts.Store(math.MaxInt64)
	_, err := open(t, cl, client.WithTimeout(time.Second)).Checkpoint(t.Context())
	wantError(t, err, context.DeadlineExceeded)
	if entries := readAll(t, open(t, cl), client.ReadOptions{Member: 2}); len(entries) != 5 {
		t.Errorf("member 2's own copy has %d entries", len(entries))
	}
}

func TestAMemberThatSettlesNeedsNoBarrier(t *testing.T) {
	cl := start(t)
	cl.Gate.Lock()
	defer cl.Gate.Unlock()
	doubts := &cl.Members[0].Doubts
	doubts.Store(3)
	require.Value(open(t, cl).Checkpoint(t.Context()))
	if doubts.Load() >= 0 {
		t.Error("the client did not wait for the member to settle")
	}
}

func TestOneMembersCopyNeedsNoOther(t *testing.T) {
	cl := start(t)
	send(t, open(t, cl), numbered(100, 3), nil)
	cl.Members[0].Stop()
	cl.Members[2].Stop()
	if entries := readAll(t, open(t, cl), client.ReadOptions{Member: 2}); len(entries) != 100 {
		t.Errorf("member 2 gave %d entries", len(entries))
	}
	hasty := open(t, cl, client.WithTimeout(300*time.Millisecond))
	wantError(t, readError(t, hasty, client.ReadOptions{Member: 1}), context.DeadlineExceeded)
	wantError(t, readError(t, hasty, client.ReadOptions{}), context.DeadlineExceeded)
	if readError(t, hasty, client.ReadOptions{Member: 4}) == nil {
		t.Error("read the copy of a member that does not exist")
	}
}

func TestPrunedEntriesNameTheFirstKept(t *testing.T) {
	cl := start(t)
	c := open(t, cl)
	send(t, c, numbered(21, 3), nil)
	send(t, c, numbered(9, 3), nil)
	require.NoError(t, cl.Log.Prune(21))
	_, receiptErr := c.Receipt(t.Context(), 20)
	for _, err := range []error{receiptErr, readError(t, c, client.ReadOptions{}), readError(t, c, client.ReadOptions{Member: 1, Follow: true})} {
		if pruned, ok := errors.AsType[*client.PrunedError](err); !ok || pruned.First != 21 {
			t.Errorf("got %v", err)
		}
	}
	if entries := readAll(t, c, client.ReadOptions{From: 21}); len(entries) != 9 {
		t.Errorf("got %d entries", len(entries))
	}
}
