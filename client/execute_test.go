package client_test

import (
	"io"
	"strconv"
	"sync"
	"testing"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestKeyValueCalls(t *testing.T) {
	c, ctx := open(t, start(t)), t.Context()
	store := c.KV()
	_, err := store.Get(ctx, "k")
	wantError(t, err, client.ErrNotFound)
	require.NoError(t, store.Put(ctx, "k", []byte("a")))
	wantError(t, store.CompareAndSwap(ctx, "k", []byte("b"), []byte("c")), client.ErrMismatch)
	require.NoError(t, store.CompareAndSwap(ctx, "k", []byte("a"), []byte("c")))
	if value, err := store.Get(ctx, "k"); string(value) != "c" || err != nil {
		t.Fatalf("got %q and %v", value, err)
	}
	require.NoError(t, store.Delete(ctx, "k"))
	wantError(t, store.Delete(ctx, "k"), client.ErrNotFound)
	if kind := readAll(t, c, client.ReadOptions{})[0].Kind; kind != client.Command {
		t.Errorf("a call is logged as a %s", kind)
	}
}

// counter returns how often it has been applied, or too much.
type counter struct{ applied int }

func (c *counter) Snapshot(io.Writer) error { return nil }
func (c *counter) Restore(io.Reader) error  { return nil }

func (c *counter) Apply(cmd app.Command) []byte {
	c.applied++
	if string(cmd.Data) == "flood" {
		return make([]byte, app.MaxResultSize+1)
	}
	return strconv.AppendInt(nil, int64(c.applied), 10)
}

func TestEachCommandIsAppliedOnce(t *testing.T) {
	const commands = 150
	t.Parallel()
	cl := servetest.Start(t, servetest.Options{Application: new(counter)})
	c := open(t, cl)
	var (
		all     sync.WaitGroup
		results sync.Map
	)
	for range commands {
		all.Go(func() {
			result, err := c.Execute(t.Context(), nil)
			if _, repeated := results.Swap(string(result), true); repeated || err != nil {
				t.Errorf("got %q and %v", result, err)
			}
		})
	}
	all.Wait()

	prepared, err := c.Prepare(t.Context(), client.Command, nil)
	require.NoError(t, err)
	for range 3 {
		if result, err := c.ExecutePrepared(t.Context(), prepared); string(result) != strconv.Itoa(commands+1) || err != nil {
			t.Fatalf("got %q and %v", result, err)
		}
	}
	_, err = c.Execute(t.Context(), []byte("flood"))
	wantError(t, err, client.ErrResultTooLarge)

	for _, m := range cl.Members {
		m.Lie(func(r *servetest.Response) {
			if r.GetResult() != nil {
				refuse(wire.Refusal_RESULT_GONE)(r)
			}
		})
	}
	_, err = c.ExecutePrepared(t.Context(), prepared)
	wantError(t, err, client.ErrResultGone)
}
