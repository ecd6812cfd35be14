//go:build linux

package upgrade

import (
	"fmt"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
)

func TestUpgradeMemberByMemberUnderLoad(t *testing.T) {
	t.Parallel()
	c := startCluster(t, allReleased, pruning...)
	l := startLoad(c)
	c.run(released, "kv", "put", "stage", "made")
	proofs := takeProofs(c, l)
	c.replaceMember3()

	// Each stage reads the value of the one before, which is in a snapshot by the end.
	previous := "made"
	check := func(stage string) {
		t.Helper()
		c.run(current, "kv", "cas", "stage", previous, stage)
		if got := c.run(released, "kv", "get", "stage"); got != stage+"\n" {
			t.Fatalf("at stage %q, the released program gets %q", stage, got)
		}
		previous = stage
		l.checkCopies()
		proofs = append(proofs, takeProofs(c, l)...)
	}
	check("none upgraded")

	c.switchTo(current, 1)
	c.transfer(l, transfer{from: 1, to: 3, startAs: released, other: 2})
	check("one upgraded")

	c.transfer(l, transfer{from: 3, to: 2, startAs: current, other: 1})
	check("two upgraded")

	c.switchTo(current, 3)
	check("all upgraded")

	for _, p := range programs {
		for _, proof := range proofs {
			if got := p.start(t, "verify", "--cluster", c.File, "--json", proof.receipt).Succeed(); got != proof.entry {
				t.Errorf("the %s program verifies a receipt as\n%swant\n%s", p, got, proof.entry)
			}
		}
	}
}

// proof is the file of a receipt, and the entry that it proves.
type proof struct{ receipt, entry string }

// takeProofs has each program take a receipt for the newest entry.
func takeProofs(c mixedCluster, l *load) (proofs []proof) {
	c.t.Helper()
	l.pause(func(log []string) {
		last := len(log) - 1
		for _, p := range programs {
			proofs = append(proofs, proof{receipt: save(c.t, c.run(p, "receipt", strconv.Itoa(last))), entry: log[last]})
		}
	})
	return proofs
}

// replaceMember3 gives that number to a new host, all with the released program.
func (c mixedCluster) replaceMember3() {
	t := c.t
	t.Helper()
	dir := filepath.Join(t.TempDir(), "node")
	n := harness.NewNode(t, 3, filepath.Join(dir, "node.yaml"))
	n.Program, n.TPM = released.path(t), harness.NewTPM(t)
	n.Flags = []string{"--monitor", "off", "--retain", strconv.Itoa(retain)}
	watch(t, n)
	address := fmt.Sprint("127.0.0.1:", c.BasePort+90)
	released.start(t, "enrol", "create", "--dir", dir, "--member", "3", "--address", address, "--tpm", n.TPM.Address()).Succeed()
	c.Node(3).Stop()
	c.run(released, "member", "replace", "--unattested", filepath.Join(dir, "member.json"), "--out", filepath.Join(dir, "cluster.yaml"))
	c.Nodes[2] = n
	n.Start()
	c.Converge()
}

// transfer describes a state transfer between two members.
type transfer struct {
	from, to int
	// startAs is the program that the receiver comes back with.
	startAs program
	// other is the third member.
	other int
}

// transfer keeps the receiver down until the two others have pruned what it lacks, so
// they must vouch for each other's snapshots. Then it stops the third member. The
// snapshot can thus come from one member only, and ordering needs the receiver.
func (c mixedCluster) transfer(l *load, tr transfer) {
	c.t.Helper()
	receiver := c.Node(tr.to)
	receiver.Stop()
	l.progress()
	pruned := c.awaitPruning()
	c.Node(tr.other).Stop()
	receiver.Program = tr.startAs.path(c.t)
	receiver.Start()
	receiver.AwaitLog("fetching their snapshot")
	l.progress()
	if first := c.StatusOf(tr.to).FirstIndex; first <= pruned {
		c.t.Fatalf("member %d claims entry %d, which nobody could have given it", tr.to, first)
	}
	// A result needs both members, so the receiver's state must be the sender's.
	for _, p := range programs {
		c.run(p, "kv", "get", "stage")
	}
	c.Start(tr.other)
	c.Converge()
}
