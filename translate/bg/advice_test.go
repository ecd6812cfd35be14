package bg

import (
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

var alone = Group{Self: 1, Simulators: 1}

func TestAdvisedLimitsAreAllowed(t *testing.T) {
	for _, model := range []Model{Byzantine, Crash} {
		try := func(self, simulators, faults int) error {
			return require.ErrorOf(NewAgreement(Group{self, simulators, faults, model}, 1, nil))
		}
		require.AdvisedNumbersWork(t, 0, `simulators: give (\d+) to (\d+)`, func(n int) error { return try(1, n, 0) })
		require.AdvisedNumbersWork(t, -1, `faults: give (\d+) to (\d+)`, func(n int) error { return try(1, 6, n) })
		require.AdvisedNumbersWork(t, 4, `t\+1 = (\d+)`, func(n int) error { return try(1, n, 2) })
		require.AdvisedNumbersWork(t, 0, `no simulator 0: give (\d+) to (\d+)`, func(n int) error { return try(n, 4, 1) })
	}
	require.Advice(t, require.ErrorOf(NewAgreement(Group{1, 1, 0, -1}, 1, nil)), "give Byzantine or Crash")
	require.AdvisedNumbersWork(t, 0, `objects: give (\d+) to (\d+)`, func(n int) error { return require.ErrorOf(NewAgreement(alone, n, nil)) })

	a := require.Value(NewAgreement(alone, 3, nil))
	require.AdvisedNumbersWork(t, 3, `give (\d+) to (\d+)`, func(object int) error { return a.Propose(object, nil) })
	require.Advice(t, a.Propose(0, nil), "propose to each once")
	require.AdvisedNumbersWork(t, MaxValue+1, `keep to (\d+)`, func(size int) error { return a.Propose(1, make([]byte, size)) })
}

func TestAdviceCompletesAnAlgorithm(t *testing.T) {
	algorithm := Algorithm{Processes: 2, ValidInput: func(input []byte) bool { return len(input) == 1 }}
	try := func(input string) error { return require.ErrorOf(NewSimulation(alone, algorithm, []byte(input))) }
	require.Advice(t, try(""), "set New")
	algorithm.New = func(number int) Process { return &counter{other: 3 - number} }
	require.Advice(t, try(""), "give one that ValidInput accepts")
	require.AdvisedNumbersWork(t, 2*MaxObjects, `keep Processes\*\(Steps\+1\) from 1 to (\d+)`, func(product int) error {
		algorithm.Steps = product/algorithm.Processes - 1
		return try("a")
	})
}
