package approx

import (
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestAdviceOnArgumentsWorks(t *testing.T) {
	require.AdvisedNumbersWork(t, 3, `3t\+1 = (\d+)`, func(members int) error { return require.ErrorOf(New(members, 1, 1)) })
	require.AdvisedNumbersWork(t, -1, `give (\d+) or more`, func(faults int) error { return require.ErrorOf(New(4, faults, 1)) })
	require.AdvisedNumbersWork(t, 2, `2t\+1 = (\d+)`, func(members int) error { return require.ErrorOf(Within(members, 1, 1, 0, 9)) })

	require.Advice(t, require.ErrorOf(New(3, 1, 0)), "Within needs only 2t")
	require.Advice(t, require.ErrorOf(Within(3, 1, 0, 9, 0)), "the lower first")
	require.Advice(t, require.ErrorOf(Within(3, 1, 0, 0, 9)), "give a finite number above 0")
	require.Advice(t, require.Value(Within(3, 1, 0.5, 0, 9)).Check(5, 2), "make it for the group")
	require.NoError(t, require.Value(Within(5, 2, 0.5, 0, 9)).Check(5, 2))
}
