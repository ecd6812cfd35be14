//go:build linux

package chaos

import (
	"slices"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
)

type verb string

const (
	get    verb = "get"
	put    verb = "put"
	remove verb = "delete"
	swap   verb = "cas"
)

// verbs is weighted, so that keys mostly exist.
var verbs = []verb{get, get, get, put, put, swap, swap, remove}

type call struct {
	verb            verb
	key, old, value string
}

type outcome string

const (
	done     outcome = "done"
	notFound outcome = "not found"
	mismatch outcome = "mismatch"
	unknown  outcome = "unknown"
)

type answer struct {
	outcome outcome
	value   string
}

// apply specifies one key, apart from the store's own code. No client writes the
// empty value, so that stands for a missing key.
func apply(held string, c call) (_ answer, next string) {
	switch {
	case c.verb == put:
		return answer{outcome: done}, c.value
	case held == "":
		return answer{outcome: notFound}, held
	case c.verb == get:
		return answer{outcome: done, value: held}, held
	case c.verb == remove:
		return answer{outcome: done}, ""
	case held != c.old:
		return answer{outcome: mismatch}, held
	default:
		return answer{outcome: done}, c.value
	}
}

// The history is a real one, with one answer changed to what a member that lags
// would have said.
func TestAStaleReadIsRejected(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{})
	s := begin(t, c, light)
	s.endure(200 * time.Millisecond)
	s.finish()
	store := c.Client().KV()
	for _, in := range []call{{verb: put, key: "key0", value: "old"}, {verb: put, key: "key0", value: "new"}, {verb: get, key: "key0"}} {
		s.history.record(t.Context(), 0, store, in)
	}
	s.history.check()

	wrong := slices.Clone(s.history.operations)
	wrong[len(wrong)-1].Output = answer{outcome: done, value: "old"}
	if verdict := judge(wrong); verdict != porcupine.Illegal {
		t.Errorf("the verdict on a stale read is %s", verdict)
	}
}
