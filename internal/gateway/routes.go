package gateway

import (
	"context"
	_ "embed"
	"net/http"
	"slices"
	"strings"

	"github.com/pawl-bft/pawl/client"
)

//go:embed openapi.yaml
var description []byte

type route struct {
	method, path string
	serve        func(*Gateway, *exchange) error
	// query lists the parameters that it takes.
	query []string
	// body bounds the request's body, and answer is the room that its answer needs.
	body, answer int64
	// stream marks a route that stays open, and counts as a follower instead.
	stream bool
}

const largest = client.MaxMessageSize

var routes = []route{
	{method: http.MethodPost, path: "/v1/messages", serve: (*Gateway).submit, body: largest},
	{method: http.MethodPost, path: "/v1/messages/bulk", serve: (*Gateway).submitBulk, body: maxJSON},
	{method: http.MethodGet, path: "/v1/entries", serve: (*Gateway).read, query: []string{"from", "limit"}, answer: pageBytes + largest},
	{method: http.MethodGet, path: "/v1/events", serve: (*Gateway).follow, query: []string{"from"}, stream: true},
	{method: http.MethodGet, path: "/v1/receipts/{index}", serve: (*Gateway).receipt, answer: largest},
	{method: http.MethodGet, path: "/v1/checkpoint", serve: (*Gateway).checkpoint},
	{method: http.MethodGet, path: "/v1/status", serve: (*Gateway).status},
	{method: http.MethodGet, path: "/v1/kv", serve: (*Gateway).get, query: []string{"key"}, answer: largest},
	{method: http.MethodPut, path: "/v1/kv", serve: (*Gateway).put, query: []string{"key"}, body: largest},
	{method: http.MethodDelete, path: "/v1/kv", serve: (*Gateway).delete, query: []string{"key"}},
	{method: http.MethodPost, path: "/v1/kv", serve: (*Gateway).command, body: maxJSON, answer: largest},
	{method: http.MethodGet, path: "/v1/openapi.yaml", serve: (*Gateway).describe},
}

func (g *Gateway) handle(w http.ResponseWriter, r *http.Request) {
	disarm(w.Header())
	x := &exchange{w: w, r: r, control: http.NewResponseController(w), stall: g.limits.stall}
	if err := g.dispatch(x); err != nil {
		x.discardBody()
		x.fail(explain(err))
	}
}

func (g *Gateway) dispatch(x *exchange) error {
	if err := g.admit(x.r); err != nil {
		return err
	}
	if err := x.findRoute(); err != nil {
		return err
	}
	if err := x.parseQuery(); err != nil {
		return err
	}
	size, err := x.bodySize()
	if err != nil {
		return err
	}
	if !x.route.stream {
		weight := max(size, x.route.answer, leastWeight)
		if err := g.reserve(x.r.Context(), weight); err != nil {
			return err
		}
		defer g.room.Release(weight)
	}
	return x.route.serve(g, x)
}

func (g *Gateway) reserve(ctx context.Context, weight int64) error {
	ctx, cancel := context.WithTimeout(ctx, g.limits.queue)
	defer cancel()
	if g.room.Acquire(ctx, weight) != nil {
		return busy.because("the gateway has too many requests in flight, and sent nothing for this one; send fewer at a time, and try again")
	}
	return nil
}

// findRoute stands in for http.ServeMux, which answers with redirects and plain
// text, and would order a command for a HEAD.
func (x *exchange) findRoute() error {
	var methods []string
	for _, r := range routes {
		prefix, _, variable := strings.Cut(r.path, "{")
		rest, ok := strings.CutPrefix(x.r.URL.Path, prefix)
		if !ok || (rest != "") != variable {
			continue
		}
		if r.method == x.r.Method {
			x.route, x.variable = r, rest
			return nil
		}
		methods = append(methods, r.method)
	}
	if methods == nil {
		return noSuchRoute.because("there is no route %s; /v1/openapi.yaml lists them", quote(x.r.URL.Path))
	}
	slices.Sort(methods)
	x.w.Header().Set("Allow", strings.Join(methods, ", "))
	return wrongMethod.because("this route does not take %s; use %s", quote(x.r.Method), strings.Join(methods, " or "))
}

func (*Gateway) describe(x *exchange) error {
	x.send(http.StatusOK, "application/yaml", description)
	return nil
}
