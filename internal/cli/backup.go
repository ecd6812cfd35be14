package cli

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/backup"
	"github.com/pawl-bft/pawl/internal/backup/blocks"
	"github.com/pawl-bft/pawl/internal/backup/source"
	"github.com/pawl-bft/pawl/internal/backup/stopped"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

type backupFlags struct {
	clientFlags
	node      nodeFlags
	out, data string
	options   backup.Options
}

func newBackupCommand() *cobra.Command {
	var f backupFlags
	cmd := &cobra.Command{
		Use:   "backup --out BACKUP",
		Short: "Copy the log into a folder, verified, or add what is new",
		Long: `Copy the log into the folder BACKUP, verified against a checkpoint that f+1
members signed. Run again, it verifies the folder and adds only what is new.

It reads from the running members, of which one is enough. With --data or
--config it reads a stopped member's data folder instead, and changes nothing there.

"pawl verify BACKUP" checks a backup, "pawl log --backup BACKUP" prints it, and
"pawl init --restore BACKUP" makes a new cluster that goes on from it.`,
		Example: `  pawl backup --cluster cluster.yaml --out backup
  pawl backup --cluster cluster.yaml --data node/data --out backup`,
		Args: arguments(),
		RunE: f.run,
	}
	f.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.out, "out", "", "the backup's `folder`")
	flags.StringVar(&f.data, "data", "", "read this stopped member's data `folder`")
	flags.StringVar(&f.node.file, "config", "", "read the data folder of the stopped node with this settings `file`")
	flags.Uint64Var(&f.options.From, "from", 0, "leave out the entries before this `index`, such as damaged ones")
	cmd.MarkFlagsMutuallyExclusive("data", "config")
	return cmd
}

func (f *backupFlags) run(cmd *cobra.Command, _ []string) error {
	if f.out == "" {
		return usagef("no folder is named; give --out BACKUP")
	}
	if f.data != "" || f.node.file != "" {
		return f.fromFolder(cmd)
	}
	if cmd.Flags().Changed("data") || cmd.Flags().Changed("config") {
		return usagef("--data or --config is empty; name a stopped member, or leave it out to read from the running ones")
	}
	c, err := f.open()
	if err != nil {
		return err
	}
	defer c.Close()
	f.options.Patience = time.Duration(f.timeout)
	return f.update(cmd, c.BackupSource())
}

func (f *backupFlags) fromFolder(cmd *cobra.Command) error {
	if f.node.file != "" {
		node, err := f.node.load()
		if err != nil {
			return err
		}
		f.data, f.cluster.file = node.DataDir, cmp.Or(f.cluster.file, node.ClusterFile)
	}
	c, err := f.cluster.load()
	if err != nil {
		return err
	}
	dir, err := vfs.ReadOnlyDir(f.data)
	if err != nil {
		return err
	}
	folder, err := stopped.Open(dir, c)
	if errors.Is(err, vfs.ErrLocked) {
		return fmt.Errorf("%s is in use; stop its node first, or leave out --data and --config to read from the running members", f.data)
	} else if err != nil {
		return fmt.Errorf("%s: %w", f.data, err)
	}
	defer folder.Close()
	if folder.Damaged() {
		cmd.PrintErrf("%s has damaged frames, so its log may end early. Back up any other survivor's folder too.\n", printable(f.data))
	}
	return f.update(cmd, folder)
}

func (f *clusterFlag) load() (*cluster.Cluster, error) {
	path, err := f.path()
	if err != nil {
		return nil, err
	}
	return wormholes.LoadCluster(path)
}

func (f *backupFlags) update(cmd *cobra.Command, from source.Source) error {
	dir, err := vfs.Dir(f.out)
	if err != nil {
		return err
	}
	meter := newMeter(cmd)
	b, err := backup.Create(cmd.Context(), dir, from.Cluster(), meter.show)
	if err != nil {
		meter.end()
		return f.advise(cmd, backupError(f.out, err))
	}
	defer b.Close()
	outcome, err := b.Update(cmd.Context(), from, f.options)
	meter.end()
	if err != nil {
		if outcome.Added > 0 && !errors.Is(err, syscall.ENOSPC) {
			describeBackup(cmd, f.out, b.Summary())
		}
		return f.advise(cmd, backupError(f.out, err))
	}
	cmd.PrintErrf("Added %s.\n", entries(outcome.Added))
	describeBackup(cmd, f.out, b.Summary())
	if f.data != "" {
		cmd.PrintErrln("This is one member's copy, so later entries may have been acknowledged. Add each other survivor's folder to the same backup.")
	} else if !outcome.Head.Whole {
		cmd.PrintErrln("Fewer than f+1 members have said where the log ends, so later entries may have been acknowledged.")
		cmd.PrintErrln("If the cluster is lost, stop each survivor and run this command with its --data folder.")
	}
	if outcome.NoAgreements {
		cmd.PrintErrln("The members' release does not serve named agreements. To keep those, upgrade the members, or give a stopped one's --data folder.")
	}
	if outcome.Disputed > 0 {
		cmd.PrintErrf("Left out %s that too few members report. A later run adds those that are real.\n", count(outcome.Disputed, "named agreement"))
	}
	return nil
}

// advise adds the fix to an error of the backup command.
func (f *backupFlags) advise(cmd *cobra.Command, err error) error {
	unreadable, _ := errors.AsType[*backup.UnreadableError](err)
	var fix string
	switch {
	case cmd.Context().Err() != nil:
		return fmt.Errorf("%w; run the command again to go on", context.Cause(cmd.Context()))
	case errors.Is(err, syscall.ENOSPC):
		fix = "free some space, and run the command again to go on"
	case errors.Is(err, backup.ErrNoBackup):
		fix = "name a new or empty folder with --out"
	case errors.Is(err, backup.ErrOtherCluster), errors.Is(err, backup.ErrDiverged):
		fix = "keep it, and name a new folder with --out"
	case errors.Is(err, source.ErrUnsupported):
		fix = "upgrade a member, or stop one and give its folder with --data"
	case errors.Is(err, backup.ErrNoState):
		fix = "run the command again once the members have taken a snapshot, or with another member's --data folder"
	case unreadable != nil && f.data != "":
		fix = "go on with another member's folder, or give up some entries with --from and a later multiple of 16"
	case unreadable != nil:
		fix = "run the command again to go on"
	case diskerr.AsDamage(err) != nil:
		fix = "make a new backup in another folder"
	default:
		return err
	}
	return fmt.Errorf("%w; %s", err, fix)
}

func backupError(path string, err error) error { return fmt.Errorf("backup %s: %w", path, err) }

// openBackup verifies a backup that is only read. want may be nil.
func openBackup(cmd *cobra.Command, path string, want *cluster.Cluster, m *meter) (*backup.Backup, error) {
	dir, err := vfs.ReadOnlyDir(path)
	if err != nil {
		return nil, backupError(path, cmp.Or(errors.Unwrap(err), err))
	}
	b, err := backup.Open(cmd.Context(), dir, want, m.show)
	m.end()
	if diskerr.AsDamage(err) != nil {
		return nil, fmt.Errorf("%w; use another copy of the backup, or make a new one", backupError(path, err))
	} else if err != nil {
		return nil, backupError(path, err)
	}
	return b, nil
}

// verifyBackup is "pawl verify" for a folder.
func verifyBackup(cmd *cobra.Command, flag clusterFlag, path string) error {
	c, err := flag.load()
	if err != nil {
		return err
	}
	b, err := openBackup(cmd, path, c, newMeter(cmd))
	if err != nil {
		return err
	}
	defer b.Close()
	summary := b.Summary()
	describeBackup(cmd, path, summary)
	switch {
	case summary.Flaw != nil:
		return fmt.Errorf("%w; the other copy is sound, and the next \"pawl backup\" mends it", backupError(path, summary.Flaw))
	case summary.Restores == nil || *summary.Restores != summary.Ranges[len(summary.Ranges)-1]:
		return backupError(path, errUnfinished)
	}
	cmd.PrintErrln("The backup is valid.")
	return nil
}

var errUnfinished = fmt.Errorf(`%w; run "pawl backup" again`, backup.ErrUnfinished)

// printBackup is "pawl log" for a backup.
func printBackup(cmd *cobra.Command, flag clusterFlag, path string, from uint64, json bool) error {
	c, err := flag.load()
	if err != nil {
		return err
	}
	b, err := openBackup(cmd, path, c, newMeter(cmd))
	if err != nil {
		return err
	}
	defer b.Close()
	if summary := b.Summary(); len(summary.Ranges) > 1 || summary.Restores == nil || summary.Restores.Signed < summary.Restores.End {
		describeBackup(cmd, path, summary)
	}
	out, line := bufio.NewWriter(cmd.OutOrStdout()), []byte(nil)
	err = b.Batches(from, func(batch blocks.Placed) error {
		messages, err := atomicbcast.BatchEntries(batch.Bytes())
		if err != nil {
			return err
		}
		e := client.Entry{Index: batch.First, Kind: client.Kind(batch.Kind), Client: cluster.PeerID(batch.Session.Client[:]).String()}
		line = line[:0]
		for m := range messages {
			e.Data = m.Data
			if e.Index >= from {
				line = appendEntry(line, e, json)
			}
			e.Index++
		}
		_, err = out.Write(line)
		return cmp.Or(err, context.Cause(cmd.Context()))
	})
	return cmp.Or(err, out.Flush())
}

// describeBackup says exactly what is kept, and on whose word.
func describeBackup(cmd *cobra.Command, path string, s backup.Summary) {
	cmd.PrintErrf("%s is a backup of cluster %x. It holds:\n", printable(path), s.Cluster[:8])
	next := uint64(0)
	for _, r := range s.Ranges {
		if next < r.First {
			cmd.PrintErrf("  not %s, which it could not copy\n", span(next, r.First))
		}
		if r.First < r.Signed {
			cmd.PrintErrf("  %s, under a checkpoint that f+1 members signed\n", span(r.First, r.Signed))
		}
		if r.Signed < r.End {
			cmd.PrintErrf("  %s, under no checkpoint: a member's data folder had decided that order\n", span(r.Signed, r.End))
		}
		next = r.End
	}
	if next == 0 {
		cmd.PrintErrln("  no entries")
	}
	if vouched := s.Agreements - s.Unvouched; vouched > 0 {
		cmd.PrintErrf("  %s that f+1 members signed\n", count(vouched, "named agreement"))
	}
	if s.Unvouched > 0 {
		cmd.PrintErrf("  %s on the word of fewer than f+1 members\n", count(s.Unvouched, "named agreement"))
	}
	switch {
	case s.Restores == nil:
		cmd.PrintErrln("  no state of the application, so it cannot be restored yet")
	case s.Restores.End < next:
		cmd.PrintErrf("  no state of the application beyond the first %s, so only those can be restored yet\n", entries(s.Restores.End))
	case s.Restores.First > 0:
		cmd.PrintErrln("  a snapshot of the application that f+1 members vouched for")
	}
}

// span names the entries from first up to end.
func span(first, end uint64) string {
	if end-first == 1 {
		return fmt.Sprint("entry ", first)
	}
	return fmt.Sprintf("entries %d to %d", first, end-1)
}

func entries(n uint64) string {
	if n == 1 {
		return "1 entry"
	}
	return fmt.Sprint(n, " entries")
}
