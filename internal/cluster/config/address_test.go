package config

import "testing"

var addresses = map[string]string{
	"10.0.0.1:7400":              "/ip4/10.0.0.1/tcp/7400",
	"tcp://node-1.example:1":     "/dns/node-1.example/tcp/1",
	"[2001:db8::1]:7400":         "/ip6/2001:db8::1/tcp/7400",
	"quic://[::1]:7400":          "/ip6/::1/udp/7400/quic-v1",
	"quic://localhost:65535":     "/dns/localhost/udp/65535/quic-v1",
	"/dns6/example.com/tcp/7400": "/dns6/example.com/tcp/7400",
	// None of these is an address.
	"": "", "host": "", ":7400": "", "host:0": "", "host:65536": "", "host:http": "", "::1:7400": "",
	"10.0.0.256:1": "", "http://host:1": "", "a/b:1": "", "/ip4/10.0.0.1/udp/1": "", "/ip4/10.0.0.1/tcp/1/ws": "",
}

func TestParseAddress(t *testing.T) {
	for text, want := range addresses {
		if got, err := ParseAddress(text); got.String() != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %s, %v, want %s", text, got, err, want)
		}
	}
}

func FuzzParseAddress(f *testing.F) {
	for text := range addresses {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		address, err := ParseAddress(text)
		if err != nil {
			return
		}
		if again, err := ParseAddress(FormatAddress(address)); err != nil || !again.Equal(address) {
			t.Errorf("%s came back as %s, %v", address, again, err)
		}
	})
}

func TestParseSize(t *testing.T) {
	for text, want := range map[string]uint64{
		"4096": 4096, "2048B": 2048, "64MiB": 64 << 20, "1 kib": 1024,
		"1023": 0, "2GiB": 0, "64MB": 0, "1.5MiB": 0, "17179869185GiB": 0,
	} {
		if got, err := ParseSize(text, 1<<10, 1<<30); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q: got %d, %v, want %d", text, got, err, want)
		}
	}
}
