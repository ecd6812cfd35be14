package tune

import (
	"runtime"
	"runtime/metrics"
	"testing"
	"time"
)

func TestHeadroomFollowsTheLoad(t *testing.T) {
	const mib = 1 << 20
	for _, c := range []struct {
		name            string
		live, perSecond uint64
		want            int
	}{
		{"idle", 8 * mib, 0, 100},
		{"light", 8 * mib, 16 * mib, 150},
		{"busy", 64 * mib, 1000 * mib, 100},
		{"large heap", 3200 * mib, 1000 * mib, 51},
		{"empty heap", 0, 1000 * mib, mostPercent},
	} {
		start := time.Unix(1, 0)
		if got := percent(heap{at: start}, heap{at: start.Add(time.Second), live: c.live, allocated: c.perSecond}); got != c.want {
			t.Errorf("%s: %d%%, want %d%%", c.name, got, c.want)
		}
	}
}

func TestCollectorKeepsAdjusting(t *testing.T) {
	t.Setenv("GOGC", "")
	Collector()
	await := func(what string, holds func(percent uint64) bool) {
		s := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		for deadline := time.Now().Add(time.Minute); ; runtime.GC() {
			metrics.Read(s)
			if holds(s[0].Value.Uint64()) {
				return
			}
			if time.Now().After(deadline) {
				t.Fatalf("with %s the percentage stays %d", what, s[0].Value.Uint64())
			}
		}
	}
	await("a small heap", func(percent uint64) bool { return percent > 100 })
	large := make([]byte, 4*mostExtra)
	await("a large heap", func(percent uint64) bool { return percent < 100 })
	runtime.KeepAlive(large)
}
