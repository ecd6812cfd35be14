package node_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
)

// messages returns count distinct messages of about that size.
func messages(label string, count, size int) []string {
	list := make([]string, count)
	for i := range list {
		list[i] = fmt.Sprintf("%s %d %s", label, i, strings.Repeat(".", size))
	}
	return list
}

func TestOrdersThroughStopsAndRestarts(t *testing.T) {
	t.Parallel()
	c := startCluster(t, setup.Options{Nodes: 3})
	log := c.submit(nil, messages("all up", 10, 0)...)
	for member := 1; member <= 3; member++ {
		c.Stop(member)
		log = c.submit(log, messages(fmt.Sprint(member, " down"), 10, 0)...)
		c.Start(member)
	}
	c.Stop(1, 2, 3)
	c.Start(1, 2, 3)
	log = c.submit(log, messages("all restarted", 10, 0)...)
	for member := 1; member <= 3; member++ {
		c.expectLog(member, 0, log)
	}
}

func TestSmallClusters(t *testing.T) {
	t.Parallel()
	for _, n := range []int{1, 2, 4} {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, setup.Options{Nodes: n})
			log := c.submit(nil, messages("before", 5, 0)...)
			c.Stop(n)
			c.Start(n)
			c.expectLog(n, 0, c.submit(log, messages("after", 5, 0)...))
		})
	}
}

func TestAgreementOutlivesRestartsAndSnapshots(t *testing.T) {
	t.Parallel()
	c := startCluster(t, setup.Options{Nodes: 3, SnapshotInterval: 64 << 10})
	agree := func(member int, protocol, value string) string {
		decision, err := c.Nodes[member].Agree(t.Context(), protocol, "leader", []byte(value))
		if err != nil {
			t.Errorf("member %d, %s: %v", member, protocol, err)
		}
		return string(decision)
	}
	decided := map[string]string{}
	for _, protocol := range []string{"mr", "bo"} {
		var first, second string
		var wg sync.WaitGroup
		wg.Go(func() { first = agree(1, protocol, "0") })
		wg.Go(func() { second = agree(2, protocol, "1") })
		wg.Wait()
		if first != second || (first != "0" && first != "1") {
			t.Fatalf("%s decided %q and %q", protocol, first, second)
		}
		decided[protocol] = first
	}
	c.expectLog(3, 0, c.submit(nil, messages("filler", 20, 8<<10)...))
	c.Stop(1, 2, 3)
	c.Start(3)
	for protocol, want := range decided {
		other := map[string]string{"0": "1", "1": "0"}[want]
		if got := agree(3, protocol, other); got != want {
			t.Errorf("%s: the latecomer got %q, want %q", protocol, got, want)
		}
	}
}
