package gateway

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
)

const minToken = 16

// Token is a secret that callers present. The zero value asks for none.
type Token struct {
	// Comparing hashes takes the same time whatever the length of the guess.
	sum [sha256.Size]byte
}

// ParseToken ignores white space around the secret. Its errors never quote it.
func ParseToken(text string) (Token, error) {
	const fix = `make one with "openssl rand -hex 32"`
	text = strings.TrimSpace(text)
	switch {
	case !printableASCII(text) || strings.Contains(text, " "):
		return Token{}, errors.New("the token must be one word of printable ASCII; " + fix)
	case len(text) < minToken:
		return Token{}, fmt.Errorf("the token has %d characters, and needs at least %d; %s", len(text), minToken, fix)
	}
	return Token{sha256.Sum256([]byte(text))}, nil
}

func (t Token) required() bool { return t != Token{} }

func (t Token) presentedBy(r *http.Request) bool {
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	sum := sha256.Sum256([]byte(strings.TrimSpace(secret)))
	return subtle.ConstantTimeCompare(sum[:], t.sum[:]) == 1 && strings.EqualFold(scheme, "Bearer")
}

// BindAddress returns the address to bind for HOST:PORT, or why it may not be.
func BindAddress(listen string, token Token) (string, error) {
	host, port, err := net.SplitHostPort(listen)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	switch {
	case err != nil:
		return "", fmt.Errorf("%q is not HOST:PORT; write it like %s", listen, DefaultAddress)
	case strings.EqualFold(host, "localhost"):
		// A resolver has no say in where a gateway without a token listens.
		return net.JoinHostPort("127.0.0.1", port), nil
	case !Loopback(host) && !token.required():
		return "", fmt.Errorf("%q is not a loopback address, and whoever reached it could use the client's key; give a token with --token-file or PAWL_GATEWAY_TOKEN", listen)
	}
	return listen, nil
}

// Loopback reports whether a host, without its port, can only mean this machine.
func Loopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || (err == nil && ip.IsLoopback())
}

// admit refuses those who may not use the client's key.
func (g *Gateway) admit(r *http.Request) error {
	switch {
	case crossSite(r):
		return crossSiteRequest.because("a browser sent this request for another site; call the gateway from a program, or from a page of the same origin")
	case g.token.required():
		// Any Host will do, as a page that rebinds its name still lacks the token.
		if !g.token.presentedBy(r) {
			return badToken.because(`the token is missing or wrong; send the header "Authorization: Bearer TOKEN"`)
		}
	case !Loopback((&url.URL{Host: r.Host}).Hostname()):
		// A site that points its own name at 127.0.0.1 is same-origin to the browser.
		return foreignHost.because("the Host header %s does not name this machine; use localhost or a loopback address, or give the gateway a token", quote(r.Host))
	}
	return nil
}

// crossSite is stricter than http.CrossOriginProtection, which lets GET through.
// Here a GET can put a command in the log.
func crossSite(r *http.Request) bool {
	for _, site := range r.Header.Values("Sec-Fetch-Site") {
		if site != "none" && site != "same-origin" {
			return true
		}
	}
	for _, origin := range r.Header.Values("Origin") {
		if !strings.EqualFold(origin, "http://"+r.Host) && !strings.EqualFold(origin, "https://"+r.Host) {
			return true
		}
	}
	return false
}

// disarm keeps a browser from running, framing, embedding or caching an answer.
func disarm(h http.Header) {
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'; sandbox")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
}

func printableASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' })
}
