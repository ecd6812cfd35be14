package gateway

import (
	"encoding/base64"
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// awkward holds bytes that would act as something else if they were not escaped.
var awkward = []string{"", "\x00\xff\xfe", "a\r\n\r\nid: 99\ndata: x\n\n", `"},{"index":7`, "<script>alert(1)</script>", "..", "a//b/../c?d=e&f+g%zz;", "\x1b[2J\u2028"}

func TestMessagesComeBackByteForByteWithProofs(t *testing.T) {
	t.Parallel()
	n := startNodes(t, setup.Options{Nodes: 3})
	g := n.gateway()
	g.do("GET /v1/entries", "").is(200, `{"entries":[],"next":0,"more":false}`)
	g.do("GET /v1/checkpoint", "").fails(noSuchEntry)
	for i, m := range awkward {
		g.do("POST /v1/messages", m).is(200, fmt.Sprintf(`{"index":%d}`, i))
	}
	g.do("POST /v1/messages/bulk", bulk(awkward...)).is(200, `{"indexes":[8,9,10,11,12,13,14,15]}`)

	var read []string
	for p := (page{More: true}); p.More; {
		if p = decode[page](g.do(fmt.Sprintf("GET /v1/entries?from=%d&limit=4", p.Next), "")); len(p.Entries) != 4 {
			t.Fatalf("a page has %d entries", len(p.Entries))
		}
		for _, e := range p.Entries {
			if e.Index != uint64(len(read)) || e.Kind != "message" || e.Client != g.client.ID() {
				t.Errorf("entry %d is %+v", len(read), e)
			}
			read = append(read, string(e.Data))
		}
	}
	if want := slices.Concat(awkward, awkward); !slices.Equal(read, want) || !slices.Equal(n.log(), want) {
		t.Errorf("read %q", read)
	}
	g.do("GET /v1/entries?from=99", "").is(200, `{"entries":[],"next":99,"more":false}`)

	verifier := g.client.Verifier()
	if e, _, err := verifier.Receipt([]byte(g.do("GET /v1/receipts/4", "").body)); err != nil || string(e.Data) != awkward[4] {
		t.Errorf("the receipt proves %q: %v", e.Data, err)
	}
	g.do("GET /v1/receipts/16", "").fails(noSuchEntry)
	c := decode[checkpointAnswer](g.do("GET /v1/checkpoint", ""))
	if proved, err := verifier.Checkpoint([]byte(c.Text)); err != nil || proved.Size != 16 || c.Size != 16 || proved.Root != [32]byte(c.Root) {
		t.Errorf("the checkpoint is %+v: %v", c, err)
	}

	for stopped, spare := range []int{1, 0, -1} {
		n.Stop(stopped)
		require.Eventually(t, "the status shows it", func() bool {
			s := decode[statusAnswer](g.do("GET /v1/status", ""))
			return s.CanOrder == (spare >= 0) && (s.Spare == spare || spare < 0) && len(s.Members) == 3
		})
	}
}

func TestTheLargestRequestsPassAndPagesStayBounded(t *testing.T) {
	t.Parallel()
	g := startNodes(t, setup.Options{Nodes: 1}).gateway()
	full := strings.Repeat("x", largest)
	g.do("POST /v1/messages", full).is(200, `{"index":0}`)
	g.do("POST /v1/messages", full, "Transfer-Encoding: chunked", "Idempotency-Key: k").is(200, `{"index":1}`)
	// These fill one batch to the last byte, and spill into a second.
	many := append(slices.Repeat([]string{full[:253]}, 4095), full[:256])
	many = append(many, make([]string, maxMessages-len(many))...)
	for i, headers := range [][]string{nil, {"Idempotency-Key: many"}} {
		indexes := decode[indexesAnswer](g.do("POST /v1/messages/bulk", bulk(many...), headers...)).Indexes
		if len(indexes) != maxMessages || !slices.IsSorted(indexes) || indexes[maxMessages-1] != uint64(1+(i+1)*maxMessages) {
			t.Errorf("got %d indexes", len(indexes))
		}
	}
	for from, want := range map[int]int{0: 1, 2: defaultPageEntries} {
		if p := decode[page](g.do("GET /v1/entries?from="+strconv.Itoa(from), "")); len(p.Entries) != want || !p.More {
			t.Errorf("the page from %d has %d entries", from, len(p.Entries))
		}
	}
}

func TestKeysAndValuesAreAnyBytes(t *testing.T) {
	t.Parallel()
	g := startNodes(t, setup.Options{Nodes: 3}).gateway()
	b64 := func(s string) string { return base64.StdEncoding.EncodeToString([]byte(s)) }
	for _, s := range awkward {
		target := " /v1/kv?key=" + url.QueryEscape(s)
		g.do("GET"+target, "").fails(noSuchKey)
		g.do("PUT"+target, s).is(204, "")
		if h := g.do("GET"+target, "").is(200, s).header; h.Get("Content-Type") != "application/octet-stream" || h.Get("Content-Disposition") != "attachment" {
			t.Errorf("the value came with %v", h)
		}
		if value, err := g.client.KV().Get(t.Context(), s); err != nil || string(value) != s {
			t.Errorf("the Go client finds %q under %q: %v", value, s, err)
		}
		g.do("POST /v1/kv", fmt.Sprintf(`{"operation":"get","key":%q}`, b64(s))).is(200, fmt.Sprintf(`{"value":%q}`, b64(s)))
		swap := fmt.Sprintf(`{"operation":"cas","key":%q,"old":%[1]q,"value":"bmV3"}`, b64(s))
		g.do("POST /v1/kv", swap).is(200, "{}")
		g.do("POST /v1/kv", swap).fails(mismatch)
		g.do("GET"+target, "").is(200, "new")
		g.do("DELETE"+target, "").is(204, "")
		g.do("DELETE"+target, "").fails(noSuchKey)
	}
	long := b64(strings.Repeat("k", 2*maxHeader))
	g.do("POST /v1/kv", `{"operation":"put","value":"dg==","key":"`+long+`"}`).is(200, "{}")
	g.do("POST /v1/kv", `{"operation":"delete","key":"`+long+`"}`).is(200, "{}")
}

func TestBadRequestsAreExplainedAndOrderNothing(t *testing.T) {
	t.Parallel()
	n := startNodes(t, setup.Options{Nodes: 1})
	g := n.gateway()
	over := strings.Repeat("x", largest+1)
	for _, c := range []struct {
		line, body string
		headers    []string
		want       cause
	}{
		{line: "GET /", want: noSuchRoute},
		{line: "GET /v2/status", want: noSuchRoute},
		{line: "GET /v1/receipts/", want: noSuchRoute},
		{line: "GET /v1/messages", want: wrongMethod},
		{line: "GET /v1/receipts/-1", want: badRequest},
		{line: "GET /v1/entries?form=1", want: badRequest},
		{line: "GET /v1/entries?from=1&from=2", want: badRequest},
		{line: "GET /v1/entries?from=9007199254740992", want: badRequest},
		{line: "GET /v1/entries?limit=0", want: badRequest},
		{line: "GET /v1/entries?limit=10001", want: badRequest},
		{line: "GET /v1/events", headers: []string{"Last-Event-ID: x"}, want: badRequest},
		{line: "GET /v1/status", body: "x", want: badRequest},
		{line: "GET /v1/kv", want: badRequest},
		{line: "GET /v1/kv?key=%zz", want: badRequest},
		{line: "PUT /v1/kv?key=k", body: over[1:], want: tooLarge},
		{line: "POST /v1/messages?key=k", want: badRequest},
		{line: "POST /v1/messages", body: strings.Repeat(over, 8), want: tooLarge},
		{line: "POST /v1/messages", body: over, headers: []string{"Expect: 100-continue"}, want: tooLarge},
		{line: "POST /v1/messages", body: over, headers: []string{"Transfer-Encoding: chunked"}, want: tooLarge},
		{line: "POST /v1/messages", headers: []string{"Idempotency-Key: "}, want: badRequest},
		{line: "POST /v1/messages", headers: []string{"Idempotency-Key: é"}, want: badRequest},
		{line: "POST /v1/messages", headers: []string{"Idempotency-Key: " + over[:256]}, want: badRequest},
		{line: "POST /v1/messages", headers: []string{"Idempotency-Key: a", "Idempotency-Key: b"}, want: badRequest},
		{line: "POST /v1/messages/bulk", body: bulk("fine", over), want: tooLarge},
		{line: "POST /v1/messages/bulk", body: bulk(make([]string, maxMessages+1)...), want: tooLarge},
	} {
		g.do(c.line, c.body, c.headers...).fails(c.want)
	}
	for _, body := range badLists {
		g.do("POST /v1/messages/bulk", body).fails(badRequest)
	}
	for _, body := range badCommands {
		g.do("POST /v1/kv", body).fails(badRequest)
	}
	if a := g.do("HEAD /v1/kv?key=k", ""); a.status != 405 || a.header.Get("Allow") != "DELETE, GET, POST, PUT" {
		t.Errorf("HEAD got %d %v", a.status, a.header)
	}
	if log := n.log(); len(log) != 0 {
		t.Errorf("the log holds %.50q", log)
	}
}

func TestAKeyWithoutRightsIsToldSo(t *testing.T) {
	t.Parallel()
	n, path := startNodes(t, setup.Options{Nodes: 1}), filepath.Join(t.TempDir(), "stranger.key")
	require.NoError(t, cluster.SaveKey(path, cluster.NewKey()))
	g := n.gateway(func(o *Options, _ *limits) { o.Client = clustertest.OpenClient(t, n.ClusterFile(), path) })
	g.do("POST /v1/messages", "m").fails(notAllowed)
	g.do("POST /v1/messages", "m", "Idempotency-Key: k").fails(notAllowed)
	g.do("POST /v1/messages/bulk", bulk("a", "b")).fails(notAllowed)
	for _, target := range []string{"entries", "events", "receipts/0", "kv?key=k"} {
		g.do("GET /v1/"+target, "").fails(notAllowed)
	}
}

func TestPrunedEntriesGiveTheFirstIndexKept(t *testing.T) {
	t.Parallel()
	g := startNodes(t, setup.Options{Nodes: 1, Retain: 10, SnapshotInterval: 128 << 10}).gateway()
	g.do("POST /v1/messages", "early", "Idempotency-Key: k").is(200, `{"index":0}`)
	require.Eventually(t, "the member has pruned", func() bool {
		g.do("POST /v1/messages/bulk", bulk(slices.Repeat([]string{strings.Repeat("x", 16<<10)}, 10)...))
		return decode[statusAnswer](g.do("GET /v1/status", "")).Members[0].FirstIndex > 0
	})
	for _, target := range []string{"entries", "events", "receipts/0"} {
		if p := g.do("GET /v1/"+target, "").fails(pruned); p.FirstIndex == nil || *p.FirstIndex == 0 {
			t.Fatalf("%s gave %+v", target, p)
		}
	}
	require.Eventually(t, "pruning rests, and first_index can be read", func() bool {
		first := *g.do("GET /v1/entries", "").fails(pruned).FirstIndex
		return strings.HasPrefix(g.do(fmt.Sprintf("GET /v1/entries?limit=1&from=%d", first), "").body, fmt.Sprintf(`{"entries":[{"index":%d,`, first))
	})
	g.do("POST /v1/messages", "early", "Idempotency-Key: k").is(200, `{"index":0}`)
}
