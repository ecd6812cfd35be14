//go:build linux

package chaos

import (
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
)

// blackout kills the nodes and their TPMs, all before it waits for any.
func blackout(nodes ...*harness.Node) {
	for _, n := range nodes {
		n.Signal(syscall.SIGKILL)
		n.TPM.Signal(syscall.SIGKILL)
	}
	for _, n := range nodes {
		n.Kill()
		n.TPM.PowerOn()
	}
}

func TestSIGKILL(t *testing.T) {
	t.Parallel()
	s := begin(t, harness.New(t, harness.Options{Init: []string{"--snapshot-interval", "4MiB"}}), heavy/4)
	for range pick(1, 4) {
		for _, n := range s.Nodes {
			n.Kill()
			s.progress()
			n.Start()
			s.Converge()

			n.TPM.Kill()
			s.progress()
			n.TPM.PowerOn()
			s.relyOn(n.Number)
		}
		blackout(s.Nodes...)
		s.Start()
		t.Logf("ordering resumed %s after all had started again", s.progress().Round(time.Millisecond))
		s.Converge()
	}
	s.finish()
}

func TestSIGKILLOfAllWithOneStayingDown(t *testing.T) {
	t.Parallel()
	s := begin(t, harness.New(t, harness.Options{}), heavy/4)
	for range pick(1, 4) {
		for i := range s.Nodes {
			blackout(s.Nodes...)
			s.Start(slices.Delete([]int{1, 2, 3}, i, i+1)...)
			t.Logf("without member %d, ordering resumed after %s", i+1, s.progress().Round(time.Millisecond))
			s.Start()
			s.Converge()
		}
	}
	s.finish()
}

func TestSIGSTOP(t *testing.T) {
	t.Parallel()
	s := begin(t, harness.New(t, harness.Options{}), heavy)
	// memory returns what members 1 and 2 took in a period, at the median. Peaks
	// follow the size of frames, and so whatever else the machine is doing.
	memory := func() (median [2]int64) {
		var samples [2][]int64
		for start := time.Now(); time.Since(start) < pick(2*time.Second, 20*time.Second); s.progress() {
			for i := range samples {
				samples[i] = append(samples[i], s.Nodes[i].Memory())
			}
		}
		for i, all := range samples {
			slices.Sort(all)
			median[i] = all[len(all)/2]
		}
		return median
	}
	// The cache of Merkle nodes grows to 16 MiB over a member's first entries.
	const warm = 1 << 18
	for longForm() && s.stream.acknowledged.Load() < warm {
		s.progress()
	}
	s.Node(3).Signal(syscall.SIGSTOP)
	first := memory()
	before := s.stream.acknowledged.Load()
	second, last := memory(), memory()
	ordered := int64(s.stream.acknowledged.Load()-before) * messageSize
	for i := range first {
		t.Logf("member %d took %d, %d and %d MiB in the thirds of the stop; %d MiB were ordered after the first",
			i+1, first[i]>>20, second[i]>>20, last[i]>>20, ordered>>20)
		// A member that queued for the stopped one would grow by all that was ordered.
		if longForm() && last[i]-first[i] > ordered/8 {
			t.Errorf("member %d's memory grows", i+1)
		}
	}
	s.Node(3).Signal(syscall.SIGCONT)
	s.relyOn(3)
	s.finish()
}
