package gateway

import (
	"fmt"
	"io"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// advises returns the pattern's last group in the message of a refusal.
func (a answer) advises(want cause, pattern string) string {
	a.t.Helper()
	message := a.fails(want).Message
	match := regexp.MustCompile(pattern).FindStringSubmatch(message)
	if match == nil {
		a.t.Fatalf("%s: %q does not match %q", a.call, message, pattern)
	}
	return match[len(match)-1]
}

func TestAdviceOnABadRequestWorks(t *testing.T) {
	t.Parallel()
	g := startNodes(t, setup.Options{Nodes: 1}).gateway()
	type call struct{ line, body, header string }
	do := func(c call) answer {
		if c.header == "" {
			return g.do(c.line, c.body)
		}
		return g.do(c.line, c.body, c.header)
	}
	full := strings.Repeat("x", largest)
	// In the second call, $ stands for the advice's group. Later cases rely on earlier ones.
	for _, c := range []struct {
		bad    call
		want   cause
		advice string
		good   call
	}{
		{call{line: "GET /v1/checkpoint"}, noSuchEntry, "submit a message first", call{line: "POST /v1/messages"}},
		{call{line: "GET /v1/checkpoints"}, noSuchRoute, `(/v1/\S+) lists them`, call{line: "GET $"}},
		{call{line: "GET /v1/receipts/1"}, noSuchEntry, "ask for a lower index", call{line: "GET /v1/receipts/0"}},
		{call{line: "PUT /v1/checkpoint"}, wrongMethod, `use (\w+)`, call{line: "$ /v1/checkpoint"}},
		{call{line: "GET /v1/entries?form=0"}, badRequest, `this route takes (\w+)`, call{line: "GET /v1/entries?$=0"}},
		{call{line: "GET /v1/entries?from=0&from=0"}, badRequest, "give it once", call{line: "GET /v1/entries?from=0"}},
		{call{line: "GET /v1/entries?from=-1"}, badRequest, `from 0 to 2\^53-1`, call{line: fmt.Sprint("GET /v1/entries?from=", 1<<53-1)}},
		{call{line: "GET /v1/entries?limit=0"}, badRequest, `give 1 to (\d+)`, call{line: "GET /v1/entries?limit=$"}},
		{call{line: "GET /v1/status?all"}, badRequest, `remove "all"`, call{line: "GET /v1/status"}},
		{call{line: "GET /v1/status", body: "x"}, badRequest, "send none", call{line: "GET /v1/status"}},

		{call{line: "POST /v1/messages", body: full + "x"}, tooLarge, "split it", call{line: "POST /v1/messages", body: full}},
		{call{line: "POST /v1/messages/bulk", body: "[]"}, badRequest, "send JSON like (.*)", call{line: "POST /v1/messages/bulk", body: "$"}},
		{call{line: "POST /v1/messages/bulk", body: "{}"}, badRequest, "send JSON like (.*)", call{line: "POST /v1/messages/bulk", body: "$"}},
		{
			call{line: "POST /v1/messages/bulk", body: bulk(make([]string, maxMessages+1)...)}, tooLarge, "in several requests",
			call{line: "POST /v1/messages/bulk", body: bulk(make([]string, maxMessages)...)},
		},
		{call{"POST /v1/messages", "a", "Idempotency-Key: é"}, badRequest, "1 to 255 printable", call{"POST /v1/messages", "a", key(0)}},
		{call{"POST /v1/messages", "b", key(0)}, keyReused, "use a new key", call{"POST /v1/messages", "b", key(1)}},

		{call{line: "GET /v1/kv?key=k"}, noSuchKey, "put it first", call{line: "PUT /v1/kv?key=k", body: "v"}},
		{call{line: "GET /v1/kv"}, badRequest, `add (\?key=)KEY`, call{line: "GET /v1/kv$k"}},
		{call{line: "PUT /v1/kv?key=5%"}, badRequest, "percent-encode", call{line: "PUT /v1/kv?key=" + url.QueryEscape("5%")}},
		{call{line: "PUT /v1/kv?key=large", body: full}, tooLarge, "split the value", call{line: "PUT /v1/kv?key=large", body: full[:largest/2]}},
		{call{line: "POST /v1/kv", body: "k"}, badRequest, "send JSON like (.*)", call{line: "POST /v1/kv", body: "$"}},
		{
			call{line: "POST /v1/kv", body: `{"operation":"read","key":"aw=="}`}, badRequest, `give (\w+),`,
			call{line: "POST /v1/kv", body: `{"operation":"$","key":"aw=="}`},
		},
		{
			call{line: "POST /v1/kv", body: `{"operation":"cas","key":"aw=="}`}, badRequest, `give exactly \[key old operation value\]`,
			call{line: "POST /v1/kv", body: `{"operation":"cas","key":"aw==","old":"dg==","value":"dw=="}`},
		},
	} {
		group := do(c.bad).advises(c.want, c.advice)
		good := call{strings.Replace(c.good.line, "$", group, 1), strings.Replace(c.good.body, "$", group, 1), c.good.header}
		if a := do(good); a.status/100 != 2 {
			t.Errorf("after the advice %q, %s got %d %.300q", c.advice, a.call, a.status, a.body)
		}
	}

	const swap = `{"operation":"cas","key":"aw==","old":%s,"value":""}`
	g.do("POST /v1/kv", fmt.Sprintf(swap, `"dg=="`)).advises(mismatch, "get it, and try again")
	held := decode[map[string]string](g.do("POST /v1/kv", `{"operation":"get","key":"aw=="}`))["value"]
	g.do("POST /v1/kv", fmt.Sprintf(swap, `"`+held+`"`)).is(200, "{}")
}

func TestAdviceOnALimitWorks(t *testing.T) {
	t.Parallel()
	n := startNodes(t, setup.Options{Nodes: 1})
	g := n.gateway(func(o *Options, l *limits) { o.StateSize, l.followers = 400, 1 })
	g.do("POST /v1/messages", "a", key(0)).is(200, `{"index":0}`)

	follower := g.listen("")
	g.do("GET /v1/events", "").advises(busy, "close one, or poll /v1/entries")
	if p := decode[page](g.do("GET /v1/entries", "")); len(p.Entries) != 1 {
		t.Errorf("polling gives %+v", p)
	}
	require.NoError(t, follower.Close())
	require.Eventually(t, "its place is free", func() bool { return g.followers.TryAcquire(1) })
	g.followers.Release(1)
	require.NoError(t, g.listen("").Close())

	g.do("POST /v1/messages", "b", key(1)).advises(stateFull, "restart it with a larger --state-size or a shorter --key-lifetime")
	g.stop()
	g = n.gateway(func(o *Options, _ *limits) { o.StateSize = 1 << 20 })
	g.do("POST /v1/messages", "b", key(1)).is(200, `{"index":1}`)
	g.stop()
	g = n.gateway(func(o *Options, _ *limits) { o.StateSize = 400 })
	g.do("POST /v1/messages", "c", key(2)).fails(stateFull)
	g.stop()
	g = n.gateway(func(o *Options, _ *limits) { o.StateSize, o.KeyLifetime = 400, time.Nanosecond })
	g.do("POST /v1/messages", "c", key(2)).is(200, `{"index":2}`)

	require.NoError(t, g.store.close())
	g.do("POST /v1/messages", "d", key(3)).advises(stateFailed, "retry with the same key")
	g.stop()
	n.gateway().do("POST /v1/messages", "d", key(3)).is(200, `{"index":3}`)
}

func TestAdviceOnASlowBodyAndACrowdWorks(t *testing.T) {
	t.Parallel()
	n := startNodes(t, setup.Options{Nodes: 1})
	g := n.gateway(func(_ *Options, l *limits) { l.stall = time.Second })
	slow, cut := g.dial(halfBody), g.dial(halfBody)
	require.NoError(t, cut.CloseWrite())
	for cause, conn := range map[string]io.Reader{"came slower than": slow, "cut short": cut} {
		if got, _ := io.ReadAll(conn); !regexp.MustCompile(cause + ".*send it again").Match(got) {
			t.Errorf("a body that is %s got %q", cause, got)
		}
	}
	g.do("POST /v1/messages", "ab").is(200, `{"index":0}`)
	g.stop()

	g = n.gateway(func(_ *Options, l *limits) { l.room, l.queue = leastWeight, 100*time.Millisecond })
	other := g.dial(halfBody)
	require.Eventually(t, "the other request holds all room", g.full)
	g.do("POST /v1/messages", "c").advises(busy, "send fewer at a time, and try again")
	require.NoError(t, other.Close())
	require.Eventually(t, "its room is free", func() bool { return !g.full() })
	g.do("POST /v1/messages", "c").is(200, `{"index":1}`)
}

// scripted is a gateway to members that a test can hold up, or make forget.
type scripted struct {
	*front
	members *servetest.Cluster
}

func startScripted(t *testing.T, changes ...func(*Options, *limits)) scripted {
	t.Parallel()
	members := servetest.Start(t, servetest.Options{})
	open := func(options ...client.Option) *client.Client {
		return clustertest.OpenClient(t, members.ClusterFile(), members.ClientKey(), options...)
	}
	o := Options{Cluster: members.File.ID, StateFile: filepath.Join(t.TempDir(), "state.db")}
	return scripted{startGateway(t, o, open, changes...), members}
}

func (s scripted) log() (data []string) {
	for _, e := range decode[page](s.do("GET /v1/entries", "")).Entries {
		data = append(data, string(e.Data))
	}
	return data
}

func TestAdviceOnALostOutcomeWorks(t *testing.T) {
	g := startScripted(t)
	// A crash has left two requests without an answer. Only the first was sent.
	messages := []string{"sent", "unsent"}
	var requests []request
	var records []record
	for i, message := range messages {
		requests = append(requests, request{"/v1/messages", client.Message, [][]byte{[]byte(message)}})
		records = append(records, require.Value(g.recordFor(t.Context(), idOf(i), requests[i])))
	}
	require.NoError(t, g.sendNext(t.Context(), &records[0], requests[0]))
	g.members.Log.ForgetSessions()

	for i, message := range messages {
		g.do("POST /v1/messages", message, key(i)).advises(outcomeLost, "look for it in the log before sending it under a new key")
		if !slices.Contains(g.log(), message) {
			g.do("POST /v1/messages", message, key(len(messages)+i)).is(200, `{"index":1}`)
		}
	}
	if log := g.log(); !slices.Equal(log, messages) {
		t.Errorf("the log holds %q", log)
	}
}

func TestAdviceOnALostResultWorks(t *testing.T) {
	g := startScripted(t)
	for _, m := range g.members.Members {
		m.Lie(func(r *servetest.Response) {
			if r.GetResult() != nil {
				r.Answer, r.Body = &wire.ClientResponse_Refusal{Refusal: &wire.Refusal{Reason: wire.Refusal_RESULT_GONE}}, nil
			}
		})
	}
	g.do("PUT /v1/kv?key=k", "v").advises(resultLost, "read the key to see its state")
	for _, m := range g.members.Members {
		m.Lie(func(*servetest.Response) {})
	}
	g.do("GET /v1/kv?key=k", "").is(200, "v")
}

// TestAnUnknownOutcomeIsSettledByARetry follows the advice for a request with a key.
func TestWithoutAKeyTheLogDoesNotSettleAnUnknownOutcome(t *testing.T) {
	g := startScripted(t, func(o *Options, _ *limits) { o.Timeout = 2 * time.Second })
	g.do("POST /v1/messages", "first").is(200, `{"index":0}`)
	g.members.Gate.Lock()
	release := sync.OnceFunc(g.members.Gate.Unlock)
	defer release()
	g.do("POST /v1/messages", "late").advises(outcomeUnknown, "read the log before sending it again, and allow for its being ordered later")
	if log := g.log(); !slices.Equal(log, []string{"first"}) {
		t.Errorf("the log holds %q", log)
	}
	release()
	require.Eventually(t, "the message is ordered after all", func() bool { return slices.Contains(g.log(), "late") })
}
