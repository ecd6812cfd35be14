//go:build linux

package chaos

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const (
	historyClients = 3
	historyKeys    = 2
	// thinkTime leaves the processor to the nodes.
	thinkTime = 20 * time.Millisecond
)

// history has clients race on a few keys, and records what each was told.
type history struct {
	t     *testing.T
	start time.Time
	// latestAnswered is when the call that was answered last began.
	latestAnswered atomic.Int64
	halt           func()

	mu         sync.Mutex
	operations []porcupine.Operation
}

func startHistory(t *testing.T, c *harness.Cluster) *history {
	h := &history{t: t, start: time.Now()}
	var halted atomic.Bool
	var clients sync.WaitGroup
	for id := range historyClients {
		store := c.Client().KV()
		clients.Go(func() {
			seen := map[string]string{}
			for i := 0; !halted.Load() && t.Context().Err() == nil; i++ {
				key := fmt.Sprint("key", rand.N(historyKeys))
				// Every value is unique, so a read names the write that it saw.
				in := call{verb: verbs[rand.N(len(verbs))], key: key, old: seen[key], value: fmt.Sprint(id, "-", i)}
				if out := h.record(t.Context(), id, store, in); in.verb == get {
					seen[key] = out.value
				} else {
					seen[key] = in.value
				}
				time.Sleep(rand.N(thinkTime))
			}
		})
	}
	h.halt = func() {
		halted.Store(true)
		clients.Wait()
	}
	t.Cleanup(h.halt)
	return h
}

func (h *history) now() int64 { return int64(time.Since(h.start)) }

func (h *history) record(ctx context.Context, id int, store client.KV, in call) (out answer) {
	began := h.now()
	var value []byte
	var err error
	switch in.verb {
	case get:
		value, err = store.Get(ctx, in.key)
	case put:
		err = store.Put(ctx, in.key, []byte(in.value))
	case remove:
		err = store.Delete(ctx, in.key)
	case swap:
		err = store.CompareAndSwap(ctx, in.key, []byte(in.old), []byte(in.value))
	}
	ended := h.now()
	switch {
	case err == nil:
		out = answer{outcome: done, value: string(value)}
	case errors.Is(err, client.ErrNotFound):
		out.outcome = notFound
	case errors.Is(err, client.ErrMismatch):
		out.outcome = mismatch
	default:
		// No fault here lasts as long as a client's patience.
		if ctx.Err() == nil {
			h.t.Errorf("%+v failed: %v", in, err)
		}
		out.outcome, ended = unknown, math.MaxInt64
	}
	if out.outcome != unknown {
		h.latestAnswered.Store(began)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.operations = append(h.operations, porcupine.Operation{ClientId: id, Input: in, Call: began, Output: out, Return: ended})
	return out
}

// check stops the clients, and requires a linearizable history.
func (h *history) check() {
	h.t.Helper()
	h.halt()
	if verdict := judge(h.operations); verdict != porcupine.Ok {
		h.t.Errorf("Porcupine's verdict on %d calls is %s: %+v", len(h.operations), verdict, h.operations)
	} else {
		h.t.Logf("%d key-value calls are linearizable", len(h.operations))
	}
}

func judge(operations []porcupine.Operation) porcupine.CheckResult {
	return porcupine.CheckOperationsTimeout(porcupine.Model{
		Partition: func(all []porcupine.Operation) [][]porcupine.Operation {
			byKey := map[string][]porcupine.Operation{}
			for _, o := range all {
				key := o.Input.(call).key
				byKey[key] = append(byKey[key], o)
			}
			return slices.Collect(maps.Values(byKey))
		},
		Init: func() any { return "" },
		Step: func(state, in, out any) (bool, any) {
			want, next := apply(state.(string), in.(call))
			return out == want || out.(answer).outcome == unknown, next
		},
	}, operations, require.Patience)
}
