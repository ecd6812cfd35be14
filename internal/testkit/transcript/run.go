package transcript

import (
	"strings"
	"testing"
)

// Run plays a transcript whose lines are a verb and its arguments, separated
// by spaces. It calls each line's verb with the arguments. A # starts a comment.
// The run stops at the first line that fails the test or has an unknown verb,
// and the test's log then names that line.
func Run(t testing.TB, text string, verbs map[string]func(args []string)) {
	t.Helper()
	eachLine(t, text, func(line string) {
		t.Helper()
		fields := strings.Fields(line)
		do, ok := verbs[fields[0]]
		if !ok {
			t.Fatalf("unknown verb %q", fields[0])
		}
		do(fields[1:])
	})
}

// eachLine calls play with each line that holds more than a comment, until one
// fails the test. Lines are counted from the line of the text's opening quote.
func eachLine(t testing.TB, text string, play func(line string)) {
	t.Helper()
	failedBefore := t.Failed()
	number, current := 0, ""
	// Deferred, so that the line is named after t.Fatal or a panic too.
	defer func() {
		t.Helper()
		if current != "" {
			t.Logf("at line %d of the transcript: %s", number, current)
		}
	}()
	for line := range strings.Lines(text) {
		number++
		line, _, _ = strings.Cut(line, "#")
		current = strings.TrimSpace(line)
		if current == "" {
			continue
		}
		play(current)
		if t.Failed() && !failedBefore {
			t.FailNow()
		}
		current = ""
	}
}
