//go:build linux

package accidents_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// mistake is a way to start members on the wrong data folders.
type mistake struct {
	journal string
	// copies gives them copies from before the last messages, and not empty folders.
	copies   bool
	powerCut bool
	messages int
	// lagging keeps member 3 on its real folder, but stops it before those messages.
	lagging bool
}

func TestWrongFoldersRestartNothing(t *testing.T) {
	for name, m := range map[string]mistake{
		"empty":                      {journal: "off", messages: 6},
		"empty, after a power cut":   {journal: "off", messages: 6, powerCut: true},
		"two empty, and one lags":    {journal: "off", messages: 6, powerCut: true, lagging: true},
		"copies, one message old":    {journal: "off", messages: 1, copies: true},
		"copies, beyond a power cut": {journal: "off", messages: 260, copies: true, powerCut: true, lagging: true},
		"copies, with journals":      {journal: "on", messages: 6, copies: true},
	} {
		t.Run(name, func(t *testing.T) { m.play(t) })
	}
}

func (m mistake) play(t *testing.T) {
	s := newSite(t, m.journal)
	s.Start()
	s.order(2)
	s.stop(1, 2, 3)
	wrong, others := []int{1, 2, 3}, map[int]string{}
	if m.lagging {
		wrong = wrong[:2]
	}
	for _, number := range wrong {
		others[number] = t.TempDir()
		if m.copies {
			require.NoError(t, os.CopyFS(others[number], os.DirFS(s.Node(number).Data)))
		}
	}
	swap := func() {
		for number := range others {
			s.Node(number).Data, others[number] = others[number], s.Node(number).Data
		}
	}
	s.Start(wrong...)
	last := s.order(m.messages)
	s.stop(wrong...)
	if m.powerCut {
		s.cutPower(1, 2, 3)
	}

	swap()
	s.Start()
	s.refusesToRestart()
	// After a power cut the counters would stand where these folders could explain them.
	s.stop(1, 2, 3)
	s.cutPower(1, 2, 3)
	s.Start()
	s.refusesToRestart()

	s.stop(1, 2, 3)
	swap()
	s.Start()
	if next := s.order(1); next <= last {
		t.Errorf("index %d was given out after index %d", next, last)
	}
	s.Converge()
	if entries := strings.Count(s.Must("log"), "message "); entries != 2+m.messages+1 {
		t.Errorf("the log holds %d of the messages", entries)
	}
}

// refusesToRestart requires a cluster that has lost two folders or more to say so, to
// name no command that would not work, and to take none.
func (s *site) refusesToRestart() {
	t := s.t
	t.Helper()
	const putBack = "put back the newest data folder"
	var doubter *harness.Node
	require.Eventually(t, "all members to ask for the newest folders", func() bool {
		asking := 0
		for _, m := range s.Status().Members {
			if strings.Contains(m.Reason, putBack+" of members") && strings.Contains(m.Reason, "--restore") && len(m.Linked) == 2 {
				asking++
			}
			if m.Doubted && m.State == "waiting for its disk" {
				doubter = s.Node(m.Member)
			}
		}
		return asking == 3 && doubter != nil
	})
	doubter.AwaitLog(putBack)
	if status, body := s.Monitor(doubter.Number).Get(t, "/readyz"); status != http.StatusServiceUnavailable || !strings.Contains(body, putBack) {
		t.Errorf("/readyz says %d: %s", status, body)
	}
	if text := s.status(); strings.Contains(text, "member restart") || strings.Contains(text, "member rejoin") {
		t.Errorf("status names a command that cannot work:\n%s", text)
	}
	submit, read := s.Command(nil, "submit", "--timeout", "1s", "on the wrong folders"), s.Command(nil, "kv", "--timeout", "1s", "get", "key")
	s.member("restart", fmt.Sprint(doubter.Number), "--yes").Fail("cannot vouch for the log", putBack)
	s.member("rejoin", fmt.Sprint(doubter.Number)).Fail("cannot order", putBack)
	submit.Fail()
	if r := read.Wait(); r.Code == 0 || strings.Contains(r.Stderr, "no such key") {
		t.Errorf("a read is answered from the wrong folders: %+v", r)
	}
}

// The newest folders are gone, which leaves the other way that status names.
func TestOldCopiesOfAllFoldersMakeANewCluster(t *testing.T) {
	s := newSite(t, "on")
	s.Start()
	s.order(2)
	log := s.SameLog()
	s.stop(1, 2, 3)
	copies := map[*harness.Node]string{}
	for _, n := range s.Nodes {
		copies[n] = t.TempDir()
		require.NoError(t, os.CopyFS(copies[n], os.DirFS(n.Data)))
	}
	s.Start()
	s.order(1)
	s.stop(1, 2, 3)
	for n, old := range copies {
		n.Data = old
	}
	s.Start()
	s.awaitReason("make a new cluster with `pawl backup --data` and `--restore`", 1, 2, 3)

	s.stop(1, 2, 3)
	backup := filepath.Join(t.TempDir(), "backup")
	s.Must("backup", "--data", s.Node(1).Data, "--out", backup)
	restored := harness.New(t, harness.Options{Soft: true, Init: []string{"--restore", backup}})
	restored.Start()
	restored.Must("submit", "after the restore")
	if after := restored.SameLog(); !strings.HasPrefix(after, log) || after == log {
		t.Errorf("the log was\n%s\nand is\n%s", log, after)
	}
}

func TestLostDiskHealsAndLeavesNoDoubt(t *testing.T) {
	s := newSite(t, "off")
	s.Start()
	s.order(1)
	s.allSign()
	s.stop(2)
	s.cutPower(2)
	s.Node(2).Data = t.TempDir()
	s.Start(2)
	s.Node(2).AwaitLog("no longer in doubt")

	s.allSign()
	s.blackOut()
	s.Start()
	s.order(1)
}

func TestDiskLostInABlackoutTakesAWaiver(t *testing.T) {
	s := newSite(t, "off")
	s.Start()
	s.order(1)
	s.allSign()
	before := s.SameLog()
	s.blackOut()
	s.Node(2).Data = t.TempDir()
	s.Start()
	restart := s.follow("pawl member restart 2", 1, 2, 3)
	if !strings.Contains(restart.Stderr(), "member 2 runs on a new or old data folder") {
		t.Errorf("there is no warning:\n%s", restart.Stderr())
	}
	s.Node(2).AwaitLog("no longer in doubt")
	if after := s.SameLog(); !strings.HasPrefix(after, before) {
		t.Errorf("the log was\n%s\nand is\n%s", before, after)
	}
}

func TestJournaledMemberIsToldToRejoinOnlyWhenItCan(t *testing.T) {
	s := newSite(t, "on")
	s.Start()
	s.order(1)
	s.stop(2, 3)
	n := s.Node(3)
	harness.Must(t, "wormhole", "sign", "--force", "--tpm", n.TPM.Address(), "--dir", filepath.Join(filepath.Dir(n.Config), "wormhole"), s.File)
	s.Start(3)
	s.awaitReason("or start member 2", 1, 3)
	if text := s.status(); strings.Contains(text, "pawl member") {
		t.Errorf("status names a command that cannot work:\n%s", text)
	}
	s.member("rejoin", "3").Fail("start member 2")
	s.Start(2)
	s.follow("pawl member rejoin 3", 3)
	s.Converge()
}

func TestNewClusterStartsAfterAPowerCut(t *testing.T) {
	s := newSite(t, "off")
	s.cutPower(1, 2, 3)
	s.Start()
	if index := s.order(1); index != 0 {
		t.Errorf("the first index is %d", index)
	}
}

// The first release leaves no note that a wormhole is unused.
func TestNewClusterWithoutNotesIsToldHowToStart(t *testing.T) {
	s := newSite(t, "off")
	for _, n := range s.Nodes {
		require.NoError(t, os.Remove(filepath.Join(filepath.Dir(n.Config), "wormhole", "wormhole.unused")))
	}
	s.cutPower(1, 2, 3)
	s.Start()
	s.awaitReason("`pawl member first-start`", 1, 2, 3)
	s.firstStart(1, "never\n").Fail("stop its node first")
	s.stop(1, 2, 3)
	s.firstStart(1, "y\n").Fail("cannot be undone", "nothing was changed")
	for number := 1; number <= 3; number++ {
		s.firstStart(number, "never\n").Succeed()
	}
	s.Start()
	s.order(6)

	// Where the wormholes show that the members have run, the command is no way round them.
	s.allSign()
	s.stop(1, 2, 3)
	s.firstStart(1, "never\n").Fail("not in doubt")
	for _, n := range s.Nodes {
		n.Data = t.TempDir()
	}
	s.Start()
	s.refusesToRestart()
	if text := s.status(); strings.Contains(text, "first-start") {
		t.Errorf("status offers a first start:\n%s", text)
	}
	s.stop(1, 2, 3)
	for number := 1; number <= 3; number++ {
		s.firstStart(number, "never\n").Succeed()
	}
	s.Start()
	s.refusesToRestart()
}

func (s *site) firstStart(number int, typed string) *harness.Process {
	n := s.Node(number)
	return harness.Start(s.t, strings.NewReader(typed), "member", "first-start", "--config", n.Config, "--data", n.Data)
}
