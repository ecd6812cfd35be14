package gateway

import (
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const secret = "0123456789abcdef"

func testToken(t *testing.T) Token {
	token, err := ParseToken(" " + secret + "\r\n")
	require.NoError(t, err)
	return token
}

// The names below are only ever header values. Every request goes to the test's gateway.
func TestOtherSitesAreRefused(t *testing.T) {
	t.Parallel()
	n := startNodes(t, setup.Options{Nodes: 1})
	g := n.gateway()
	for _, r := range routes {
		line := r.method + " " + strings.Replace(r.path, "{index}", "0", 1)
		for _, header := range []string{"Origin: https://site.example", "Origin: null", "Origin: http://127.0.0.1:1", "Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site"} {
			g.do(line, "", header).fails(crossSiteRequest)
		}
		for _, host := range []string{"site.example", "127.0.0.1.site.example:80", "localhost.site.example", "0.0.0.0"} {
			g.do(line, "", "Host: "+host, "Origin: http://"+host, "Sec-Fetch-Site: same-origin").fails(foreignHost)
		}
	}
	if log := n.log(); len(log) != 0 {
		t.Errorf("the log holds %q", log)
	}
	for _, header := range []string{"Sec-Fetch-Site: none", "Origin: " + g.url, "Host: LocalHost:1", "Host: [::1]:1", "Host: 127.0.0.1"} {
		decode[indexAnswer](g.do("POST /v1/messages", "m", header))
	}
}

func TestATokenGuardsEveryRoute(t *testing.T) {
	t.Parallel()
	g := startNodes(t, setup.Options{Nodes: 1}).gateway(func(o *Options, _ *limits) { o.Token = testToken(t) })
	for _, r := range routes {
		for _, value := range []string{"", "Bearer", secret, "Basic " + secret, "Bearer " + secret[1:], "Bearer " + secret + "0"} {
			a := g.do(r.method+" "+strings.Replace(r.path, "{index}", "0", 1), "", "Authorization: "+value)
			if a.fails(badToken); a.header.Get("WWW-Authenticate") == "" {
				t.Errorf("%s: there is no challenge", a.call)
			}
		}
	}
	g.do("POST /v1/messages", "m", "Authorization: Bearer "+secret, "Origin: https://site.example").fails(crossSiteRequest)
	g.do("POST /v1/messages", "m", "Authorization: bearer "+secret, "Host: gateway.example").is(200, `{"index":0}`)
}

func TestOnlyLoopbackNeedsNoToken(t *testing.T) {
	for listen, want := range map[string]string{
		DefaultAddress: DefaultAddress, "[::1]:0": "[::1]:0", "localhost:1": "127.0.0.1:1",
		":1": "", "0.0.0.0:1": "", "[::]:1": "", "192.0.2.1:1": "", "host.example:1": "",
	} {
		if got, err := BindAddress(listen, Token{}); got != want || (err == nil) != (want != "") {
			t.Errorf("%s gave %q: %v", listen, got, err)
		}
		if _, err := BindAddress(listen, testToken(t)); err != nil {
			t.Errorf("%s with a token: %v", listen, err)
		}
	}
	for _, listen := range []string{"", "7490", "127.0.0.1", "127.0.0.1:http", "127.0.0.1:65536"} {
		if _, err := BindAddress(listen, testToken(t)); err == nil {
			t.Errorf("%q was taken for an address", listen)
		}
	}
	for _, text := range []string{"", secret[1:], secret + " " + secret, secret + "\n" + secret, secret + "é"} {
		if _, err := ParseToken(text); err == nil || strings.Contains(err.Error(), secret[1:]) {
			t.Errorf("the token %q gave %v", text, err)
		}
	}
}
