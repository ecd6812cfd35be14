package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"
)

// Trace records a run: each message as it arrives or is lost, and each note.
type Trace struct {
	names map[int]string
	steps []step
}

// step is a message, or a note if to is zero.
type step struct {
	at       time.Duration
	from, to int
	text     string
	lost     bool
}

// Tracing reports whether the run is recorded. Ask before building a costly note.
func (w *World) Tracing() bool { return w.trace != nil }

// Note writes into the trace what happened at a party.
func (w *World) Note(party int, format string, args ...any) {
	if w.trace != nil {
		w.trace.add(step{at: w.now, from: party, text: fmt.Sprintf(format, args...)})
	}
}

// Name gives a party another name in the trace than "member N".
func (w *World) Name(party int, name string) {
	if w.trace != nil {
		w.trace.names[party] = name
	}
}

func (t *Trace) add(s step) {
	t.steps = append(t.steps, s)
	for _, party := range []int{s.from, s.to} {
		if party != 0 && t.names[party] == "" {
			t.names[party] = fmt.Sprintf("member %d", party)
		}
	}
}

// Mermaid draws the run as a sequence diagram.
func (t *Trace) Mermaid() string {
	var b strings.Builder
	b.WriteString("sequenceDiagram\n")
	for _, party := range slices.Sorted(maps.Keys(t.names)) {
		fmt.Fprintf(&b, "    participant p%d as %s\n", party, escape(t.names[party]))
	}
	for _, s := range t.steps {
		text := fmt.Sprintf("%.1f ms %s", s.at.Seconds()*1000, escape(s.text))
		switch {
		case s.to == 0:
			fmt.Fprintf(&b, "    Note over p%d: %s\n", s.from, text)
		case s.lost:
			fmt.Fprintf(&b, "    p%d--xp%d: %s\n", s.from, s.to, text)
		default:
			fmt.Fprintf(&b, "    p%d->>p%d: %s\n", s.from, s.to, text)
		}
	}
	return b.String()
}

// escape writes as entities the characters that Mermaid takes for syntax.
func escape(text string) string {
	var b strings.Builder
	for _, r := range text {
		if strings.ContainsRune("#;<>&%", r) || !unicode.IsPrint(r) {
			fmt.Fprintf(&b, "#%d;", r)
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}
