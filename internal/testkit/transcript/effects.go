package transcript

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/member/step"
)

// Input makes a verb for lines of the form "verb arguments -> effects". do gets the
// arguments, and returns a word for each effect. A line without an arrow expects none.
func Input(t testing.TB, do func(args []string) (effects []string)) func(args []string) {
	return func(args []string) {
		t.Helper()
		var want []string
		if arrow := slices.Index(args, "->"); arrow >= 0 {
			args, want = args[:arrow], args[arrow+1:]
		}
		if got := do(args); !slices.Equal(got, want) {
			t.Fatalf("the effects are %q", strings.Join(got, " "))
		}
	}
}

// Is makes a verb whose arguments must spell what get returns.
func Is(t testing.TB, get func() string) func(args []string) {
	return func(args []string) {
		t.Helper()
		if got := get(); got != strings.Join(args, " ") {
			t.Fatalf("it is %q", got)
		}
	}
}

// Words describes the effects that all machines share: the level of each event, and
// then the time until the next step, as in "again=2s".
func Words(now time.Time, out step.Out) (words []string) {
	for _, event := range out.Events {
		words = append(words, [...]string{step.Info: "info", step.Warning: "warning", step.Alarm: "alarm"}[event.Level])
	}
	if !out.Again.IsZero() {
		words = append(words, "again="+out.Again.Sub(now).String())
	}
	return words
}
