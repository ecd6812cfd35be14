//go:build linux

package accidents_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/member/room"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const smallDisk = 16 << 20

// cramped is a cluster with a small disk for each member. It knows what was acknowledged.
type cramped struct {
	*harness.Cluster
	t            *testing.T
	disks        []*harness.SmallDisk
	writer       *client.Client
	acknowledged map[uint64]string
}

func newCramped(t *testing.T, snapshotInterval string, sizes ...int) *cramped {
	t.Helper()
	t.Parallel()
	c := &cramped{t: t, acknowledged: map[uint64]string{}}
	for _, size := range sizes {
		c.disks = append(c.disks, harness.NewSmallDisk(t, size))
	}
	c.Cluster = harness.New(t, harness.Options{Nodes: len(sizes), Soft: true, Init: []string{"--snapshot-interval", snapshotInterval}})
	for i, n := range c.Nodes {
		n.Data = filepath.Join(c.disks[i].Dir, "data")
	}
	c.writer = c.Client()
	c.Start()
	c.Converge()
	return c
}

// write orders messages of 128 KiB until that many are acknowledged, or one is refused.
func (c *cramped) write(count int) error {
	for range count {
		message := fmt.Sprintf("%0*d", 128<<10, len(c.acknowledged))
		index, err := c.writer.Submit(c.t.Context(), []byte(message))
		if err != nil {
			return err
		}
		c.acknowledged[index] = message
	}
	return nil
}

func (c *cramped) writeUntilRefused() {
	c.t.Helper()
	if err := c.write(1000); !errors.Is(err, client.ErrDiskFull) {
		c.t.Fatalf("writing without end gave %v", err)
	}
	c.Command(nil, "submit", "one more").Fail("disks are full", "pawl status")
}

// fill has another program take all that is free.
func (c *cramped) fill() (free func()) {
	var frees []func()
	for _, d := range c.disks {
		frees = append(frees, d.Fill())
	}
	return func() {
		for _, free := range frees {
			free()
		}
	}
}

func (c *cramped) stop() {
	for _, n := range c.Nodes {
		n.Stop()
	}
}

// expectReads requires every kind of read to work, and to cover all that was acknowledged
// from an index on.
func (c *cramped) expectReads(from uint64) {
	c.t.Helper()
	read := map[uint64]string{}
	for entry, err := range c.Client().Read(c.t.Context(), client.ReadOptions{From: from}) {
		require.NoError(c.t, err)
		read[entry.Index] = string(entry.Data)
	}
	var last uint64
	for index, message := range c.acknowledged {
		last = max(last, index)
		if index >= from && read[index] != message {
			c.t.Fatalf("entry %d was acknowledged, and is not read", index)
		}
	}
	index := strconv.FormatUint(last, 10)
	if !strings.Contains(c.Must("log", "--from", index), c.acknowledged[last]) {
		c.t.Errorf("the log lacks entry %d", last)
	}
	c.Must("verify", write(c.t, "receipt", c.Must("receipt", index)))
	c.Must("checkpoint")
}

// advice waits for a member to say that its disk is full, and returns what it advises.
func (c *cramped) advice(member int) (reason string) {
	c.t.Helper()
	require.Eventually(c.t, fmt.Sprintf("member %d to say that its disk is full", member), func() bool {
		reason = c.StatusOf(member).Reason
		return strings.Contains(reason, "the disk is full")
	})
	return reason
}

// followRetainAdvice starts each member again with the --retain that it advises, and
// requires that writes resume and that as many entries are kept.
func (c *cramped) followRetainAdvice() {
	c.t.Helper()
	least := uint64(len(c.acknowledged))
	for _, n := range c.Nodes {
		var advised []string
		require.Eventually(c.t, "advice to set retain", func() bool {
			advised = regexp.MustCompile(`--retain (\d+) or less`).FindStringSubmatch(c.advice(n.Number))
			return advised != nil
		})
		n.Flags, least = []string{"--retain", advised[1]}, min(least, require.Value(strconv.ParseUint(advised[1], 10, 64)))
	}
	if status := c.Command(nil, "status").Wait(); !strings.Contains(status.Stdout, "--retain") {
		c.t.Errorf("the status gives no advice:\n%s", status.Stdout)
	}
	for _, n := range c.Nodes {
		n.Stop()
		n.Start()
	}
	c.Converge()
	c.expectReads(uint64(len(c.acknowledged)) - least)
	require.NoError(c.t, c.write(2))
	c.expectReads(uint64(len(c.acknowledged)) - least)
	c.stop()
	for _, n := range c.Nodes {
		harness.Must(c.t, "check", n.Data)
	}
}

func TestDisksThatPawlFills(t *testing.T) {
	c := newCramped(t, "512KiB", smallDisk, smallDisk, smallDisk)
	if spare := c.Monitor(1).Value(t, "pawl_disk_spare_bytes"); c.Monitor(1).Value(t, "pawl_disk_full") != 0 || spare < smallDisk/2 || spare > smallDisk*7/8 {
		t.Errorf("an empty disk counts as full, or has %v bytes to spare", spare)
	}
	c.writeUntilRefused()
	require.Eventually(t, "the metrics to show a full disk", func() bool {
		return c.Monitor(1).Value(t, "pawl_disk_full") == 1 && c.Monitor(1).Value(t, "pawl_disk_spare_bytes") == 0
	})
	c.expectReads(0)
	c.stop()
	c.Start()
	c.expectReads(0)
	// Pruning drops entries for good, so a backup must work before it.
	c.Must("backup", "--out", filepath.Join(t.TempDir(), "backup"))
	c.followRetainAdvice()
}

func TestDisksThatAFloodFills(t *testing.T) {
	onlyInLongForm(t)
	c := newCramped(t, "512KiB", smallDisk, smallDisk, smallDisk)
	line := strings.Repeat("x", 1000) + "\n"
	flood := c.Command(strings.NewReader(strings.Repeat(line, 2*smallDisk/len(line))), "submit").Fail("disks are full")
	if kept, acknowledged := strings.Count(c.Must("log"), "\n"), strings.Count(flood.Stdout, "\n"); kept < max(1, acknowledged) {
		t.Errorf("%d entries are read, and %d were acknowledged", kept, acknowledged)
	}
}

// The member with room must not use up what the others keep for readers.
func TestDisksThatFillOneAfterAnother(t *testing.T) {
	onlyInLongForm(t)
	c := newCramped(t, "512KiB", smallDisk/2, smallDisk, 4*smallDisk)
	c.writeUntilRefused()
	if log := c.Node(2).Log(); strings.Contains(log, "no room left") {
		t.Errorf("the last member of the quorum ran out of room:\n%s", log)
	}
	c.expectReads(0)
}

func TestDisksThatAnotherProgramFills(t *testing.T) {
	t.Parallel()
	for name, missing := range map[string][]string{
		"with a reserve":                 nil,
		"as the first release left them": {room.File},
		// Opening then fails too, since it writes the sync stamp.
		"too full to open": {room.File, "closed"},
	} {
		t.Run(name, func(t *testing.T) {
			if len(missing) == 1 {
				onlyInLongForm(t)
			}
			c := newCramped(t, "512KiB", smallDisk, smallDisk, smallDisk)
			require.NoError(t, c.write(50))
			c.Converge()
			if missing != nil {
				c.stop()
			}
			for _, n := range c.Nodes {
				for _, name := range missing {
					require.NoError(t, os.Remove(filepath.Join(n.Data, name)))
				}
				if missing != nil {
					// A start would give this file a second copy, as it does the first release's.
					plant(t, n.Data, "waste", noDebts)
					require.NoError(t, harms["flipped"](filepath.Join(n.Data, "waste")))
				}
			}
			c.fill()
			c.Start()
			c.writeUntilRefused()
			c.expectReads(0)
			ranOut := func() bool { return strings.Contains(c.Node(1).Log(), "no room left") }
			if missing == nil && ranOut() {
				t.Error("the member ran out of room in spite of its reserve")
			}
			// The other program also takes what the reserve has freed.
			c.stop()
			c.fill()
			c.Start()
			c.expectReads(0)
			c.followRetainAdvice()
			if missing != nil && !ranOut() {
				t.Error("the member never ran out of room, so it did not have to prune without any")
			}
		})
	}
}

// Writes that fail in the middle of an instance can leave members that may have signed more
// than they can prove. A read must then fail, rather than end early.
func TestDisksThatRunOutUnderLoad(t *testing.T) {
	c := newCramped(t, "512KiB", smallDisk, smallDisk, smallDisk)
	require.NoError(t, c.write(5))
	for _, n := range c.Nodes {
		require.NoError(t, os.Remove(filepath.Join(n.Data, room.File)))
	}
	refused := make(chan error)
	go func() { refused <- c.write(1000) }()
	free := c.fill()
	if err := <-refused; !errors.Is(err, client.ErrDiskFull) {
		t.Fatalf("writing without end gave %v", err)
	}
	head, err := c.Client().Checkpoint(t.Context())
	t.Logf("with %d entries acknowledged, the checkpoint has %d: %v", len(c.acknowledged), head.Size, err)
	if !errors.Is(err, client.ErrDiskFull) && (err != nil || head.Size < uint64(len(c.acknowledged))) {
		t.Error("the read neither covers them, nor says why not")
	}
	c.Must("receipt", "0")
	if !strings.Contains(c.Must("log", "--node", "1"), c.acknowledged[0]) {
		t.Error("a member's copy cannot be read")
	}
	free()
	c.Converge()
	require.NoError(t, c.write(2))
	c.expectReads(0)
}

func TestADiskWithoutInodesIsNotAskedForSpace(t *testing.T) {
	c := newCramped(t, "512KiB", smallDisk)
	require.NoError(t, c.write(2))
	free := c.disks[0].UseUpInodes()
	c.writeUntilRefused()
	c.Must("receipt", "1")
	if advice := c.advice(1); !strings.Contains(advice, "inodes") {
		t.Errorf("the member advises: %s", advice)
	}
	free()
	c.Converge()
	require.NoError(t, c.write(5))
	c.expectReads(0)
}

func TestFullDisksWithoutASnapshotAskForSpace(t *testing.T) {
	c := newCramped(t, "64MiB", smallDisk, smallDisk, smallDisk)
	require.NoError(t, c.write(10))
	free := c.fill()
	c.writeUntilRefused()
	c.expectReads(0)
	for _, n := range c.Nodes {
		if advice := c.advice(n.Number); strings.Contains(advice, "--retain") || !strings.Contains(advice, "MiB on it") {
			t.Errorf("member %d advises: %s", n.Number, advice)
		}
	}
	free()
	c.Converge()
	require.NoError(t, c.write(2))
	c.expectReads(0)
}
