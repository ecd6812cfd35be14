package vr

import (
	"bytes"
	"testing"
)

func TestValidAdmitsOnlyTicksAndGenuineRequests(t *testing.T) {
	valid := Valid(func(body []byte) bool { return string(body) == "genuine" })
	for _, c := range []struct {
		input []byte
		want  bool
	}{
		{Tick(), true},
		{Request([]byte("genuine")), true},
		{Request([]byte("forged")), false},
		{message{kind: request, requests: []string{"genuine", "forged"}}.bytes(), false},
		{message{kind: prepare, requests: []string{"genuine"}}.bytes(), false},
		{nil, false},
	} {
		if got := valid(1, c.input); got != c.want {
			t.Errorf("%q: valid is %v", c.input, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(Tick())
	f.Add(message{kind: doViewChange, view: 3, number: 1, requests: []string{"a", "b"}}.bytes())
	f.Fuzz(func(t *testing.T, b []byte) {
		if m, err := parse(b); err == nil && !bytes.Equal(m.bytes(), b) {
			t.Errorf("%x is written back as %x", b, m.bytes())
		}
	})
}
