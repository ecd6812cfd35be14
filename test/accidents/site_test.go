//go:build linux

package accidents_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// site is three members on swtpm, with an operator who does what they say.
type site struct {
	*harness.Cluster
	t       *testing.T
	ordered int
}

func newSite(t *testing.T, journal string) *site {
	t.Helper()
	t.Parallel()
	return &site{t: t, Cluster: harness.New(t, harness.Options{Init: []string{"--journal", journal}})}
}

// order submits messages one by one, and returns the last index.
func (s *site) order(messages int) (index uint64) {
	s.t.Helper()
	c := s.Client(client.WithTimeout(require.Patience))
	for range messages {
		var err error
		s.ordered++
		index, err = c.Submit(s.t.Context(), fmt.Append(nil, "message ", s.ordered))
		require.NoError(s.t, err)
	}
	return index
}

// allSign has every member use its wormhole, which under a light load one need not.
func (s *site) allSign() {
	s.t.Helper()
	for _, resting := range []int{1, 2} {
		s.Converge()
		s.stop(resting)
		s.order(1)
		s.Start(resting)
	}
	s.Converge()
}

func (s *site) stop(members ...int) {
	s.t.Helper()
	for _, number := range members {
		s.Node(number).Stop()
	}
}

// cutPower makes the counters of stopped members jump.
func (s *site) cutPower(members ...int) {
	s.t.Helper()
	for _, number := range members {
		s.Node(number).TPM.PowerOn()
	}
}

func (s *site) blackOut() {
	s.t.Helper()
	for _, n := range s.Nodes {
		n.Kill()
	}
	s.cutPower(1, 2, 3)
}

func (s *site) status() string { return s.Command(nil, "status").Wait().Stdout }

func (s *site) member(args ...string) *harness.Process {
	return harness.Start(s.t, nil, append([]string{"member", "--cluster", s.File, "--timeout", require.Patience.String()}, args...)...)
}

func (s *site) awaitReason(phrase string, members ...int) {
	s.t.Helper()
	for _, number := range members {
		require.Eventually(s.t, fmt.Sprintf("member %d to say %q", number, phrase), func() bool { return strings.Contains(s.StatusOf(number).Reason, phrase) })
	}
}

// follow waits for members to name a command of the admins, and requires it to work.
func (s *site) follow(command string, members ...int) *harness.Process {
	s.t.Helper()
	s.awaitReason("run `"+command+"`", members...)
	args := append([]string{"member", "--cluster", s.File, "--timeout", require.Patience.String()}, strings.Fields(command)[2:]...)
	p := harness.Start(s.t, strings.NewReader("restart\n"), args...)
	p.Succeed()
	return p
}
