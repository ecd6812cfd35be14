package gateway

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

type follower struct {
	t *testing.T
	io.Closer
	lines *bufio.Reader
}

func (c caller) listen(query string, headers ...string) follower {
	c.t.Helper()
	response, err := direct.Do(c.request("GET /v1/events"+query, "", headers...))
	require.NoError(c.t, err)
	c.t.Cleanup(func() { response.Body.Close() })
	if response.StatusCode != http.StatusOK || response.Header.Get("Content-Type") != "text/event-stream" {
		c.t.Fatalf("got %s %v", response.Status, response.Header)
	}
	return follower{c.t, response.Body, bufio.NewReader(response.Body)}
}

// block returns the lines up to the next empty one.
func (f follower) block() (lines []string) {
	f.t.Helper()
	for {
		line, err := f.lines.ReadString('\n')
		if require.NoError(f.t, err); line == "\n" {
			return lines
		}
		lines = append(lines, strings.TrimSuffix(line, "\n"))
	}
}

func (f follower) expect(first int, messages ...string) {
	f.t.Helper()
	for i, m := range messages {
		lines := f.block()
		for lines[0] == ": keep-alive" || lines[0] == "retry: 1000" {
			lines = f.block()
		}
		var e entry
		if len(lines) != 2 || lines[0] != fmt.Sprint("id: ", first+i) || json.Unmarshal([]byte(strings.TrimPrefix(lines[1], "data: ")), &e) != nil ||
			e.Index != uint64(first+i) || string(e.Data) != m {
			f.t.Fatalf("got %q, want %q at %d", lines, m, first+i)
		}
	}
}

func TestFollowersResumeAndOutlastAnOutage(t *testing.T) {
	t.Parallel()
	n := startNodes(t, setup.Options{Nodes: 3})
	g := n.gateway(func(_ *Options, l *limits) { l.keepAlive = 20 * time.Millisecond })
	f := g.listen("")
	g.do("POST /v1/messages/bulk", bulk(awkward...))
	f.expect(0, awkward...)
	g.listen("?from=6").expect(6, awkward[6:]...)
	g.listen("?from=6", "Last-Event-ID: 2").expect(3, awkward[3:]...)

	for member := 1; member <= 3; member++ {
		n.Stop(member)
	}
	if lines := f.block(); lines[0] != ": keep-alive" {
		t.Errorf("an idle stream gave %q", lines)
	}
	late := g.listen("", "Last-Event-ID: 7")
	n.Start(1)
	n.Start(2)
	g.do("POST /v1/messages", "after").is(200, `{"index":8}`)
	f.expect(8, "after")
	late.expect(8, "after")

	g.stop()
	if rest, err := io.ReadAll(f.lines); err != nil || strings.Contains(string(rest), "data:") {
		t.Errorf("the stream ended with %q: %v", rest, err)
	}
}

func TestARefusalInMidStreamIsAnEventWithoutAnID(t *testing.T) {
	t.Parallel()
	arrivals := make(chan arrival, 1)
	arrivals <- arrival{err: &client.PrunedError{First: 7}}
	close(arrivals)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		(&Gateway{limits: defaultLimits}).stream(&exchange{w: w, r: r, control: http.NewResponseController(w), stall: require.Patience}, arrivals)
	}))
	defer server.Close()
	response, err := direct.Get(server.URL)
	require.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if got := string(body); err != nil || !strings.HasPrefix(got, "retry: 1000\n\nevent: failure\ndata: {\"error\":{\"code\":\"pruned\"") || !strings.HasSuffix(got, "\"first_index\":7}}\n\n") {
		t.Errorf("got %q: %v", got, err)
	}
}
