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
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/cluster/setup/setuptest"
	"github.com/pawl-bft/pawl/node"
)

// patience is far more than anything takes, even on a loaded machine.
const patience = time.Minute

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	poll, deadline := time.Tick(10*time.Millisecond), time.After(patience)
	for !done() {
		select {
		case <-poll:
		case <-deadline:
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// nodes is a cluster of real members.
type nodes struct {
	setup.Layout
	t       *testing.T
	running map[int]*node.Node
	state   string
}

func startNodes(t *testing.T, o setup.Options) *nodes {
	t.Helper()
	n := &nodes{Layout: setuptest.Init(t, o), t: t, running: map[int]*node.Node{}, state: filepath.Join(t.TempDir(), "state.db")}
	for member := 1; member <= o.Nodes; member++ {
		n.start(member)
		t.Cleanup(func() { n.stop(member) })
	}
	return n
}

func (n *nodes) start(member int) {
	var err error
	n.running[member], err = node.Start(n.t.Context(), node.Options{ConfigFile: n.NodeFile(member), Logger: slog.New(slog.DiscardHandler)})
	must(n.t, err)
}

func (n *nodes) stop(member int) {
	if running := n.running[member]; running != nil {
		delete(n.running, member)
		must(n.t, running.Close())
	}
}

func (n *nodes) client(key string, timeout time.Duration) *client.Client {
	c, err := client.Open(n.ClusterFile(), key, client.WithTimeout(timeout))
	must(n.t, err)
	n.t.Cleanup(func() { c.Close() })
	return c
}

// log reads every entry's data, without a gateway.
func (n *nodes) log() (data []string) {
	for e, err := range n.client(n.ClientKey(), patience).Read(n.t.Context(), client.ReadOptions{}) {
		must(n.t, err)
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
	must(n.t, err)
	o, l := Options{Cluster: file.ID, Listen: "127.0.0.1:0", StateFile: n.state, Timeout: patience, Logger: slog.New(slog.DiscardHandler)}, defaultLimits
	l.queue, l.stall, l.grace = patience, patience, patience
	for _, change := range changes {
		change(&o, &l)
	}
	if o.Client == nil {
		o.Client = n.client(n.ClientKey(), o.Timeout)
	}
	g, err := listen(o, l)
	must(n.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- g.Serve(ctx) }()
	stop := sync.OnceFunc(func() {
		if cancel(); <-served != nil {
			n.t.Error("the gateway did not stop cleanly")
		}
	})
	n.t.Cleanup(stop)
	return &front{caller{n.t, "http://" + g.Address().String()}, g, stop}
}

// direct uses no proxy, and leaves no connection open.
var direct = &http.Client{Transport: &http.Transport{DisableKeepAlives: true, ExpectContinueTimeout: patience}, Timeout: 2 * patience}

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
	must(c.t, err)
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
