package broadcast

import (
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/wormhole"
)

func TestAdvisedLimitsAreAllowed(t *testing.T) {
	for _, redundancy := range []int{1, 2, 3} {
		try := func(self, members, faults int) error { return Group{self, members, faults}.Check("a test", redundancy) }
		require.AdvisedNumbersWork(t, 0, `members: give (\d+) to (\d+)`, func(n int) error { return try(1, n, 0) })
		require.AdvisedNumbersWork(t, -1, `faults: give (\d+) to (\d+)`, func(n int) error { return try(1, 6, n) })
		require.AdvisedNumbersWork(t, 2, `t\+1 = (\d+)`, func(n int) error { return try(1, n, 2) })
		require.AdvisedNumbersWork(t, 0, `no member 0: give (\d+) to (\d+)`, func(n int) error { return try(n, 4, 1) })
	}
}

func TestAdviceCompletesTheWormholes(t *testing.T) {
	cfg := config(3)
	cfg.Verifiers[2], cfg.Marks = nil, make([]wormhole.Mark, 2)
	require.Advice(t, require.ErrorOf(OverWormholes(cfg)), "2 marks for 3 members: give one for each")
	cfg.Marks = make([]wormhole.Mark, 3)
	require.Advice(t, require.ErrorOf(OverWormholes(cfg)), "no verifier: give one for each")
	cfg.Verifiers[2] = counter{}
	require.NoError(t, require.ErrorOf(OverWormholes(cfg)))
}
