// Package transcript plays a run, as one member sees it, from a text that reads
// like the run. It is for tests. [Run] takes the test's own verbs, and [Play]
// knows those of consensus.
//
// For Play, each line is one of these, where a message is ROUND.PHASE=VALUE and ⊥ is a value:
//
//	from 2: 1.1=v 1.2=v    member 2's next messages arrive
//	says 1.2=v             the member broadcasts exactly these, and receives them
//	waits                  the member has nothing to say
//	timeout                time passes until the member's next deadline
//	decides v              the member has decided v
//	undecided              it has not decided
//
// A # starts a comment. Any other line goes to the test's own handler.
package transcript

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/consensus"
)

// Play runs a transcript against member self's instance. other may be nil.
func Play(t *testing.T, instance consensus.Instance, self int, text string, other func(line string)) {
	t.Helper()
	now := time.Unix(0, 0)
	eachLine(t, text, func(line string) {
		t.Helper()
		verb, rest, _ := strings.Cut(line, " ")
		switch verb {
		case "from":
			sender, messages, _ := strings.Cut(rest, ":")
			from, err := strconv.Atoi(sender)
			if err != nil {
				t.Fatalf("%q: %v", line, err)
			}
			for _, field := range strings.Fields(messages) {
				instance.Receive(from, parse(t, field))
			}
		case "says", "waits":
			say, _ := instance.Next(now)
			if got := format(say); got != rest {
				t.Fatalf("at %q the member says %q", line, got)
			}
			for _, m := range say {
				instance.Receive(self, m)
			}
		case "timeout":
			say, again := instance.Next(now)
			if len(say) > 0 || again.IsZero() {
				t.Fatalf("at %q the member has no deadline, and says %q", line, format(say))
			}
			now = again
		case "decides", "undecided":
			if got, ok := instance.Decision(); got != rest || ok != (verb == "decides") {
				t.Fatalf("at %q the decision is %q, %v", line, got, ok)
			}
		default:
			if other == nil {
				t.Fatalf("unknown line %q", line)
			}
			other(line)
		}
	})
}

const bottom = "⊥"

func parse(t *testing.T, field string) (m consensus.Message) {
	t.Helper()
	if _, err := fmt.Sscanf(field, "%d.%d=%s", &m.Round, &m.Phase, &m.Value); err != nil {
		t.Fatalf("%q: %v", field, err)
	}
	if m.Value == bottom {
		m.Value, m.Bottom = "", true
	}
	return m
}

func format(messages []consensus.Message) string {
	fields := make([]string, len(messages))
	for i, m := range messages {
		if m.Bottom {
			m.Value = bottom
		}
		fields[i] = fmt.Sprintf("%d.%d=%s", m.Round, m.Phase, m.Value)
	}
	return strings.Join(fields, " ")
}
