package gateway

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// nodes is a cluster of real members, and the state file that its gateways share.
type nodes struct {
	*clustertest.Cluster
	t     *testing.T
	state string
}

func startNodes(t *testing.T, o setup.Options) *nodes {
	t.Helper()
	return &nodes{Cluster: clustertest.Start(t, o), t: t, state: filepath.Join(t.TempDir(), "state.db")}
}

// log reads every entry's data, without a gateway.
func (n *nodes) log() (data []string) {
	for e, err := range n.Client().Read(n.t.Context(), client.ReadOptions{}) {
		require.NoError(n.t, err)
		data = append(data, string(e.Data))
	}
	return data
}

// caller speaks to one gateway, and holds every answer against openapi.yaml.
type caller struct {
	t   *testing.T
	url string
}

type front struct {
	caller
	*Gateway
	stop func()
}

func (n *nodes) gateway(changes ...func(*Options, *limits)) *front {
	n.t.Helper()
	file, err := cluster.Load(n.ClusterFile())
	require.NoError(n.t, err)
	return startGateway(n.t, Options{Cluster: file.ID, StateFile: n.state}, n.Client, changes...)
}

func startGateway(t *testing.T, o Options, open func(...client.Option) *client.Client, changes ...func(*Options, *limits)) *front {
	t.Helper()
	o.Listen, o.Timeout, o.Logger = "127.0.0.1:0", require.Patience, slog.New(slog.DiscardHandler)
	l := defaultLimits
	l.queue, l.stall, l.grace = require.Patience, require.Patience, require.Patience
	for _, change := range changes {
		change(&o, &l)
	}
	if o.Client == nil {
		o.Client = open(client.WithTimeout(o.Timeout))
	}
	g, err := listen(o, l)
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- g.Serve(ctx) }()
	stop := sync.OnceFunc(func() {
		if cancel(); <-served != nil {
			t.Error("the gateway did not stop cleanly")
		}
	})
	t.Cleanup(stop)
	return &front{caller{t, "http://" + g.Address().String()}, g, stop}
}

// direct uses no proxy, and leaves no connection open.
var direct = &http.Client{Transport: &http.Transport{DisableKeepAlives: true, ExpectContinueTimeout: require.Patience}, Timeout: 2 * require.Patience}

type answer struct {
	t *testing.T
	// call names the request.
	call   string
	status int
	header http.Header
	body   string
}

// request takes a line such as "GET /v1/status", and headers such as "Origin: null".
func (c caller) request(line, body string, headers ...string) *http.Request {
	method, target, _ := strings.Cut(line, " ")
	r, err := http.NewRequestWithContext(c.t.Context(), method, c.url+target, strings.NewReader(body))
	require.NoError(c.t, err)
	for _, h := range headers {
		switch name, value, _ := strings.Cut(h, ": "); name {
		case "Host":
			r.Host = value
		case "Transfer-Encoding":
			r.ContentLength = -1
		default:
			r.Header.Add(name, value)
		}
	}
	return r
}

func (c caller) try(line, body string, headers ...string) (answer, error) {
	r := c.request(line, body, headers...)
	response, err := direct.Do(r)
	if err != nil {
		return answer{}, err
	}
	defer response.Body.Close()
	var received bytes.Buffer
	if _, err := io.Copy(&received, response.Body); err != nil {
		return answer{}, err
	}
	a := answer{c.t, line + " " + quote(body) + " " + strings.Join(headers, ", "), response.StatusCode, response.Header, received.String()}
	conform(r, body, a)
	return a, nil
}

func (c caller) do(line, body string, headers ...string) answer {
	c.t.Helper()
	a, err := c.try(line, body, headers...)
	if err != nil {
		c.t.Errorf("%s: %v", line, err)
		a.t = c.t
	}
	return a
}

func (a answer) is(status int, body string) answer {
	a.t.Helper()
	if a.status != status || (a.body != body && a.body != body+"\n") {
		a.t.Errorf("%s: got %d %.300q, want %d %.300q", a.call, a.status, a.body, status, body)
	}
	return a
}

func (a answer) fails(want cause) problem {
	a.t.Helper()
	got := problemBody{&problem{}}
	if json.Unmarshal([]byte(a.body), &got) != nil || a.status != want.status || got.Error.Code != want.code {
		a.t.Errorf("%s: got %d %.300q, want %v", a.call, a.status, a.body, want)
	} else if !strings.Contains(got.Error.Message, "; ") {
		a.t.Errorf("%s: %q names no fix", a.call, got.Error.Message)
	}
	return *got.Error
}

func decode[T any](a answer) (v T) {
	a.t.Helper()
	if err := json.Unmarshal([]byte(a.body), &v); err != nil || a.status != http.StatusOK {
		a.t.Fatalf("%s: got %d %.300q: %v", a.call, a.status, a.body, err)
	}
	return v
}

func bulk(messages ...string) string {
	var list [][]byte
	for _, m := range messages {
		list = append(list, append([]byte{}, m...))
	}
	b, _ := json.Marshal(map[string][][]byte{"messages": list})
	return string(b)
}
