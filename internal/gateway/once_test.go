package gateway

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// keyed are requests that would each answer otherwise if they were ordered again.
var keyed = []struct {
	line, body string
	status     int
	want       string
}{
	{"POST /v1/messages", "m", 200, `{"index":0}`},
	{"POST /v1/messages/bulk", bulk("a", "", "c"), 200, `{"indexes":[1,2,3]}`},
	{"GET /v1/kv?key=k", "", 404, `{"error":{"code":"no_such_key","message":"there is no key \"k\"; put it first"}}`},
	{"PUT /v1/kv?key=k", "one", 204, ""},
	{"GET /v1/kv?key=k", "", 200, "one"},
	{"POST /v1/kv", `{"operation":"cas","key":"aw==","old":"b25l","value":"dHdv"}`, 200, "{}"},
	{"DELETE /v1/kv?key=k", "", 204, ""},
}

func key(i int) string { return fmt.Sprintf("Idempotency-Key: key %d", i) }

func TestRetriesAreOrderedOnceAndAnsweredAlike(t *testing.T) {
	t.Parallel()
	n := startNodes(t, setup.Options{Nodes: 3})
	g := n.gateway()
	for i, r := range keyed {
		var all sync.WaitGroup
		for range 8 {
			all.Go(func() { g.do(r.line, r.body, key(i)).is(r.status, r.want) })
		}
		all.Wait()
	}
	g.stop()
	g = n.gateway()
	for i, r := range keyed {
		g.do(r.line, r.body, key(i)).is(r.status, r.want)
		g.do(r.line, r.body, key((i+1)%len(keyed))).fails(keyReused)
	}
	g.do("POST /v1/messages", "M", key(0)).fails(keyReused)
	g.do("POST /v1/messages/bulk", bulk("m"), key(0)).fails(keyReused)
	g.do("POST /v1/messages/bulk", bulk("", "a", "c"), key(1)).fails(keyReused)
	if log := n.log(); len(log) != 9 {
		t.Errorf("the log holds %q", log)
	}

	// A kept answer needs no member.
	for member := 1; member <= 3; member++ {
		n.Stop(member)
	}
	for i, r := range keyed {
		g.do(r.line, r.body, key(i)).is(r.status, r.want)
	}
}

// This is the state that a crash leaves between ordering a request and keeping its answer.
func TestARetryFindsWhatWasOrderedButNeverAnswered(t *testing.T) {
	t.Parallel()
	n := startNodes(t, setup.Options{Nodes: 3})
	g := n.gateway()
	g.do("PUT /v1/kv?key=k", "v").is(204, "")
	swap, err := decodeCommand([]byte(`{"operation":"cas","key":"aw==","old":"dg==","value":"dw=="}`))
	require.NoError(t, err)
	// Each is too large to share a batch with the other.
	a, b := strings.Repeat("a", largest/2), strings.Repeat("b", largest/2)
	for i, r := range []request{
		{"/v1/kv", client.Command, [][]byte{swap.Bytes()}},
		{"/v1/messages/bulk", client.Message, [][]byte{[]byte(a), []byte(b)}},
	} {
		rec, err := g.recordFor(t.Context(), idOf(i), r)
		require.NoError(t, err)
		require.NoError(t, g.sendNext(t.Context(), &rec, r))
	}
	g.do("POST /v1/messages", "between").is(200, `{"index":3}`)
	g.stop()
	g = n.gateway()
	g.do("POST /v1/kv", `{"operation":"cas","key":"aw==","old":"dg==","value":"dw=="}`, key(0)).is(200, "{}")
	g.do("POST /v1/messages/bulk", bulk(a, b), key(1)).is(200, `{"indexes":[2,4]}`)
	if log := n.log(); len(log) != 5 {
		t.Errorf("the log holds %.20q", log)
	}
}

func TestAnUnknownOutcomeIsSettledByARetry(t *testing.T) {
	t.Parallel()
	n := startNodes(t, setup.Options{Nodes: 3})
	g := n.gateway()
	g.do("POST /v1/messages", "first").is(200, `{"index":0}`)
	// Signing needs the log's size, which the members may not give once they are down.
	_, err := g.recordFor(t.Context(), idOf(0), request{"/v1/messages", client.Message, [][]byte{[]byte("m")}})
	require.NoError(t, err)
	g.stop()
	n.Stop(2)
	n.Stop(3)

	g = n.gateway(func(o *Options, _ *limits) { o.Timeout = 500 * time.Millisecond })
	if p := g.do("POST /v1/messages", "m", key(0)).fails(outcomeUnknown); !strings.Contains(p.Message, "2 of 3 are needed") {
		t.Errorf("the cause is %q", p.Message)
	}
	if a := g.do("GET /v1/entries", ""); a.fails(unavailable).Code != "" && a.header.Get("Retry-After") == "" {
		t.Error("there is no Retry-After")
	}
	g.stop()

	// A stop, too, must not pass for a refusal.
	g = n.gateway(func(_ *Options, l *limits) { l.grace = time.Millisecond })
	var waiting sync.WaitGroup
	waiting.Go(func() { g.do("POST /v1/messages", "m", key(0)).fails(outcomeUnknown) })
	require.Eventually(t, "the request is in flight", func() bool {
		g.turns.mu.Lock()
		defer g.turns.mu.Unlock()
		return len(g.turns.held) == 1
	})
	g.stop()
	waiting.Wait()

	n.Start(2)
	n.gateway().do("POST /v1/messages", "m", key(0)).is(200, `{"index":1}`)
	if log := n.log(); !slices.Equal(log, []string{"first", "m"}) {
		t.Errorf("the log holds %q", log)
	}
}

func TestNothingIsSentThatTheStateFileDoesNotHold(t *testing.T) {
	t.Parallel()
	n := startNodes(t, setup.Options{Nodes: 1})
	g := n.gateway(func(o *Options, _ *limits) { o.StateSize = 400 })
	body := strings.Repeat("a body ", 1000)
	g.do("POST /v1/messages", body, key(0)).is(200, `{"index":0}`)
	g.do("POST /v1/messages", "no room", key(1)).fails(stateFull)
	g.do("POST /v1/messages", body, key(0)).is(200, `{"index":0}`)
	require.NoError(t, g.store.close())
	g.do("POST /v1/messages", "no file", key(2)).fails(stateFailed)
	if log := n.log(); len(log) != 1 {
		t.Errorf("the log holds %.20q", log)
	}
	if file, err := os.ReadFile(n.state); err != nil || strings.Contains(string(file), "a body") {
		t.Errorf("the state file holds the body: %v", err)
	}
}

func TestAValueTooLargeToKeepIsAskedOfTheMembers(t *testing.T) {
	t.Parallel()
	n := startNodes(t, setup.Options{Nodes: 1})
	g, value := n.gateway(func(o *Options, _ *limits) { o.StateSize = 400 }), strings.Repeat("v", 1000)
	g.do("PUT /v1/kv?key=k", value).is(204, "")
	g.do("GET /v1/kv?key=k", "", key(0)).is(200, value)
	g.do("DELETE /v1/kv?key=k", "").is(204, "")
	g.do("GET /v1/kv?key=k", "", key(0)).is(200, value)
}

func TestAnOpenOutcomeIsNeverCalledARefusal(t *testing.T) {
	open := func(err error) error { return errors.Join(err, client.ErrOutcomeUnknown) }
	for err, want := range map[error]cause{
		open(client.ErrNotAllowed):     outcomeUnknown,
		open(errStopping):              outcomeUnknown,
		open(client.ErrSessionExpired): outcomeLost,
		client.ErrResultGone:           resultLost,
		errStopping:                    unavailable,
	} {
		if got := explain(err); got.Code != want.code {
			t.Errorf("%v is explained as %s", err, got.Code)
		}
	}
}
