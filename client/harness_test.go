package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

type files interface {
	ClusterFile() string
	ClientKey() string
}

func start(t *testing.T) *servetest.Cluster {
	t.Helper()
	t.Parallel()
	return servetest.Start(t, servetest.Options{})
}

func open(tb testing.TB, f files, options ...client.Option) *client.Client {
	tb.Helper()
	return openAs(tb, f, f.ClientKey(), options...)
}

func openAs(tb testing.TB, f files, keyFile string, options ...client.Option) *client.Client {
	tb.Helper()
	// These tests are of the client as it comes, so they keep its own timeout.
	options = append([]client.Option{client.WithTimeout(client.DefaultTimeout)}, options...)
	return clustertest.OpenClient(tb, f.ClusterFile(), keyFile, options...)
}

func newKeyFile(t *testing.T) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "other.key")
	require.NoError(t, cluster.SaveKey(path, cluster.NewKey()))
	return path
}

func wantError(t *testing.T, err error, targets ...error) {
	t.Helper()
	for _, target := range targets {
		if !errors.Is(err, target) {
			t.Fatalf("got error %v, want %v", err, target)
		}
	}
}

func numbered(count, size int) [][]byte {
	messages := make([][]byte, count)
	for i := range messages {
		messages[i] = fmt.Appendf(nil, "%0*d", size, i)
	}
	return messages
}

// send pipelines messages, calls midway once half have been sent, and returns
// their indexes.
func send(tb testing.TB, c *client.Client, messages [][]byte, midway func()) []uint64 {
	tb.Helper()
	var indexes []uint64
	p := c.Pipeline(tb.Context(), func(first uint64, count int) {
		for i := range uint64(count) {
			indexes = append(indexes, first+i)
		}
	})
	for i, message := range messages {
		if i == len(messages)/2 && midway != nil {
			midway()
		}
		require.NoError(tb, p.Send(message))
	}
	require.NoError(tb, p.Close())
	return indexes
}

func readAll(t *testing.T, c *client.Client, options client.ReadOptions) []client.Entry {
	t.Helper()
	var entries []client.Entry
	for entry, err := range c.Read(t.Context(), options) {
		require.NoError(t, err)
		if want := options.From + uint64(len(entries)); entry.Index != want {
			t.Fatalf("read index %d, want %d", entry.Index, want)
		}
		entries = append(entries, entry)
	}
	return entries
}

func readError(t *testing.T, c *client.Client, options client.ReadOptions) error {
	for _, err := range c.Read(t.Context(), options) {
		if err != nil {
			return err
		}
	}
	return nil
}

// wantLog checks that the log is the messages, each once, at their indexes.
func wantLog(t *testing.T, c *client.Client, messages [][]byte, indexes []uint64) {
	t.Helper()
	entries := readAll(t, c, client.ReadOptions{})
	if len(entries) != len(messages) || len(indexes) != len(messages) {
		t.Fatalf("%d entries and %d indexes for %d messages", len(entries), len(indexes), len(messages))
	}
	for i, e := range entries {
		if indexes[i] != e.Index || !bytes.Equal(e.Data, messages[i]) || e.Kind != client.Message || e.Client != c.ID() {
			t.Fatalf("message %d was acknowledged at %d, and the entry is %.60v", i, indexes[i], e)
		}
	}
}

// steerTo submits lone messages until the client sends one through m.
func steerTo(t *testing.T, cl *servetest.Cluster, c *client.Client, m *servetest.Member) (messages [][]byte, indexes []uint64) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	cl.Hint.Store(int64(m.Seat.Number))
	for before := m.Received.Load(); m.Received.Load() == before; {
		index, err := c.Submit(ctx, []byte("steer"))
		require.NoError(t, err)
		messages, indexes = append(messages, []byte("steer")), append(indexes, index)
	}
	return messages, indexes
}
