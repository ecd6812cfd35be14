package gateway

import (
	"io"
	"maps"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/getkin/kin-openapi/routers/gorillamux"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

var api = sync.OnceValues(func() (*openapi3.T, routers.Router) {
	doc, err := openapi3.NewLoader().LoadFromData(description)
	if err != nil {
		panic(err)
	}
	router, err := gorillamux.NewRouter(doc)
	if err != nil {
		panic(err)
	}
	return doc, router
})

// anyRoute holds the statuses that the description leaves to its default response.
var anyRoute = []int{400, 401, 403, 408, 500, 502, 503}

// conform holds an answer against the description, and its request too if the
// gateway took it. Every call in these tests passes through here.
func conform(r *http.Request, body string, a answer) {
	a.t.Helper()
	if a.header.Get("X-Content-Type-Options") != "nosniff" || !strings.Contains(a.header.Get("Content-Security-Policy"), "sandbox") {
		a.t.Errorf("%s: a browser could run the answer: %v", a.call, a.header)
	}
	_, router := api()
	route, variables, err := router.FindRoute(r)
	if err != nil {
		if a.status != http.StatusNotFound && a.status != http.StatusMethodNotAllowed {
			a.t.Errorf("%s: status %d from a route that is not described", a.call, a.status)
		}
		return
	}
	if route.Operation.Responses.Status(a.status) == nil && !slices.Contains(anyRoute, a.status) {
		a.t.Errorf("%s: status %d is not described", a.call, a.status)
	}
	input := &openapi3filter.RequestValidationInput{
		Request: r.Clone(r.Context()), PathParams: variables, Route: route,
		Options: &openapi3filter.Options{AuthenticationFunc: openapi3filter.NoopAuthenticationFunc},
	}
	if a.status < http.StatusBadRequest {
		input.Request.Body = io.NopCloser(strings.NewReader(body))
		if described := route.Operation.RequestBody; described != nil {
			input.Request.Header.Set("Content-Type", slices.Collect(maps.Keys(described.Value.Content))[0])
		}
		if err := openapi3filter.ValidateRequest(r.Context(), input); err != nil {
			a.t.Errorf("%s: %.500v", a.call, err)
		}
	}
	output := &openapi3filter.ResponseValidationInput{RequestValidationInput: input, Status: a.status, Header: a.header}
	if err := openapi3filter.ValidateResponse(r.Context(), output.SetBodyBytes([]byte(a.body))); err != nil {
		a.t.Errorf("%s: %.500v", a.call, err)
	}
}

func TestTheDescriptionHasExactlyTheRoutes(t *testing.T) {
	t.Parallel()
	doc, _ := api()
	require.NoError(t, doc.Validate(t.Context()))
	var served, described []string
	for _, r := range routes {
		served = append(served, strings.Join(append([]string{r.method, r.path, strconv.FormatBool(r.body > 0)}, r.query...), " "))
	}
	for path, item := range doc.Paths.Map() {
		for method, operation := range item.Operations() {
			words := []string{method, path, strconv.FormatBool(operation.RequestBody != nil)}
			for _, p := range operation.Parameters {
				if p.Value.In == openapi3.ParameterInQuery {
					words = append(words, p.Value.Name)
				}
			}
			described = append(described, strings.Join(words, " "))
		}
	}
	slices.Sort(served)
	if slices.Sort(described); !slices.Equal(served, described) {
		t.Errorf("the gateway serves\n%q, and describes\n%q", served, described)
	}
	startNodes(t, setup.Options{Nodes: 1}).gateway().do("GET /v1/openapi.yaml", "").is(200, string(description))
}

func TestEveryErrorCodeIsDescribed(t *testing.T) {
	t.Parallel()
	source, err := os.ReadFile("problem.go")
	require.NoError(t, err)
	manual, err := os.ReadFile(manualPath)
	require.NoError(t, err)
	doc, _ := api()
	listed := doc.Components.Schemas["Failure"].Value.Properties["error"].Value.Properties["code"].Value.Enum
	codes := regexp.MustCompile(`cause\{"(\w+)"`).FindAllStringSubmatch(string(source), -1)
	if len(codes) != len(listed) {
		t.Errorf("there are %d codes, and %d are described", len(codes), len(listed))
	}
	for _, match := range codes {
		if code := match[1]; !slices.Contains(listed, any(code)) || !strings.Contains(string(manual), "`"+code+"`") {
			t.Errorf("%s is missing from the description or the manual", code)
		}
	}
}
