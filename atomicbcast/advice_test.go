package atomicbcast

import (
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestAdvisedWindowsAreAllowed(t *testing.T) {
	try := func(w Window) error {
		cfg := testConfig()
		cfg.Window = w
		return require.ErrorOf(New(cfg, nil))
	}
	const advice = `use (\d+) to (\d+), or (0) for the default`
	require.AdvisedNumbersWork(t, -1, advice, func(n int) error { return try(Window{Weight: n}) })
	require.AdvisedNumbersWork(t, -1, advice, func(n int) error { return try(Window{Frames: n}) })
}

func TestABatchTooHeavyForTheWindowCanBeSplit(t *testing.T) {
	f := newSmallFixture(t)
	half := strings.Repeat("x", f.bounds.minShare/2)
	require.Advice(t, f.Submit(batch(t, header(1, 0), half, half)), "split it")
	require.NoError(t, f.Submit(batch(t, header(1, 0), half)))
	require.NoError(t, f.Submit(batch(t, header(1, 1), half)))
}

func TestAdviceOnAProposalWorks(t *testing.T) {
	f := newFixture(t)
	require.Advice(t, f.Propose(Topic{Name: "a"}, "yes"), "use MR or BO")
	for _, bit := range require.Advice(t, f.Propose(Topic{BO, "a"}, "yes"), `propose (\w+) or (\w+), or use MR`) {
		require.NoError(t, f.Propose(Topic{BO, bit}, bit))
	}
	require.NoError(t, f.Propose(Topic{MR, "a"}, "yes"))
	require.AdvisedNumbersWork(t, 0, `use (\d+) to (\d+)`, func(size int) error {
		return f.Propose(Topic{MR, strings.Repeat("n", size)}, "")
	})
	require.AdvisedNumbersWork(t, limit.ValueSize+1, `use at most (\d+)`, func(size int) error {
		return f.Propose(Topic{MR, "b"}, strings.Repeat("v", size))
	})
}
