// Package backup keeps a verified copy of a cluster's log in a folder, and makes from
// it what a new cluster needs to go on from that log. docs/backup.md has the format.
//
// The entries are proved by a checkpoint that f+1 members signed. The application's
// state follows from the commands among them. Where the log was pruned before it was
// copied, the backup also holds a snapshot that f+1 members vouched for.
package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/pawl-bft/pawl/internal/backup/blocks"
	"github.com/pawl-bft/pawl/internal/backup/source"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/edsig"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// Why a folder is refused. Damage is a *diskerr.DamageError.
var (
	ErrNoBackup     = errors.New("it holds no backup: the file \"" + manifestFile + "\" is missing")
	ErrOtherCluster = errors.New("it is a backup of another cluster")
	ErrInUse        = errors.New("another command is using it; wait until that has ended")
)

// Progress is told how far some work has come, in entries or in bytes.
type Progress func(work Work, done, total uint64)

// Work is a part of a command that can take long.
type Work string

// The kinds of work, as a person is told of them.
const (
	Verifying     Work = "entries verified"
	Copying       Work = "entries copied"
	FetchingState Work = "bytes of the application's state copied"
	Searching     Work = "entries searched for switches of features"
	Preparing     Work = "bytes prepared for the new cluster"
	Installing    Work = "bytes written to the data folder"
)

// Backup is a locked folder, all of which has been verified.
type Backup struct {
	manifest
	folder   vfs.FS
	lock     io.Closer
	files    map[string]vfs.File
	progress Progress
	// flaw is damage to one of the manifest's two copies, or nil.
	flaw error
}

// Open locks a backup and verifies all of it. If want is not nil, the backup must be of
// that cluster. Otherwise it is verified against the cluster file that it holds.
func Open(ctx context.Context, folder vfs.FS, want *cluster.Cluster, progress Progress) (*Backup, error) {
	return open(folder, progress, func(b *Backup) error { return b.load(ctx, want) })
}

// Create is Open, but begins a backup if the folder is empty.
func Create(ctx context.Context, folder vfs.FS, c *cluster.Cluster, progress Progress) (*Backup, error) {
	return open(folder, progress, func(b *Backup) error {
		names, err := folder.List()
		if err != nil {
			return err
		}
		if slices.ContainsFunc(names, func(name string) bool { return !twin.Unfinished(name) }) {
			return b.load(ctx, c)
		}
		b.cluster = c
		return b.commit()
	})
}

func open(folder vfs.FS, progress Progress, load func(*Backup) error) (*Backup, error) {
	lock, err := folder.Lock()
	if errors.Is(err, vfs.ErrLocked) {
		return nil, ErrInUse
	} else if err != nil {
		return nil, err
	}
	b := &Backup{folder: folder, lock: lock, files: map[string]vfs.File{}, progress: progress}
	if err := load(b); err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b, nil
}

func (b *Backup) load(ctx context.Context, want *cluster.Cluster) error {
	content, flaw, err := twin.Read(b.folder, manifestFile)
	if err != nil {
		return err
	}
	if content == nil {
		return ErrNoBackup
	}
	m, err := decodeManifest(content)
	if _, newer := errors.AsType[versionError](err); newer {
		return err
	} else if err != nil {
		return &diskerr.DamageError{File: manifestFile, Reason: err.Error()}
	}
	if want != nil && m.cluster.ID != want.ID {
		return fmt.Errorf("%w: %x, where the cluster file gives %x", ErrOtherCluster, m.cluster.ID[:8], want.ID[:8])
	}
	b.manifest, b.flaw = *m, flaw
	if want != nil {
		// A file that knows of a later change must not trust the members before it.
		b.learn(want)
	}
	return b.verify(ctx)
}

// learn takes up the handovers that c knows and the backup does not.
func (b *Backup) learn(c *cluster.Cluster) {
	if len(c.Chain) >= len(b.cluster.Chain) {
		b.cluster = c
	}
}

// Close releases the folder.
func (b *Backup) Close() (err error) {
	for _, f := range b.files {
		err = errors.Join(err, f.Close())
	}
	return errors.Join(err, b.lock.Close())
}

// file returns a file that stays open until Close.
func (b *Backup) file(name string, open func(string) (vfs.File, error)) (vfs.File, error) {
	if f := b.files[name]; f != nil {
		return f, nil
	}
	f, err := open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, diskerr.ReadFailed(name, 0, err)
	} else if err != nil {
		return nil, err
	}
	b.files[name] = f
	return f, nil
}

// lazyFile opens a file at the first read, since a stretch without entries has none.
type lazyFile struct {
	backup *Backup
	name   string
}

func (l lazyFile) ReadAt(p []byte, offset int64) (int, error) {
	f, err := l.backup.file(l.name, l.backup.folder.Open)
	if err != nil {
		return 0, err
	}
	return f.ReadAt(p, offset)
}

func (b *Backup) reader(s stretch) *blocks.Reader {
	file := func(name string) blocks.File { return blocks.File{Name: name, ReaderAt: lazyFile{b, name}} }
	return blocks.NewReader(s.Extent, file(s.entriesFile()), file(s.indexFile()))
}

// commit makes all that was written durable, and then the manifest that refers to it.
func (b *Backup) commit() error {
	for _, f := range b.files {
		if err := diskerr.SyncFailed(f.Sync()); err != nil {
			return err
		}
	}
	if err := diskerr.SyncFailed(b.folder.SyncDir()); err != nil {
		return err
	}
	if err := twin.Write(b.folder, manifestFile, b.encode()); err != nil {
		return err
	}
	b.flaw = nil
	return nil
}

// Range is the entries from First up to End. Those from Signed on are under no
// checkpoint: a member's data folder had decided them, and their clients signed them.
type Range struct{ First, Signed, End uint64 }

// Summary says what a backup holds.
type Summary struct {
	Cluster [32]byte
	// Ranges is in the order of the log. The entries between two were pruned before
	// they could be copied.
	Ranges []Range
	// Restores is the range that a restored cluster would hold, or nil if the
	// application's state is known for none.
	Restores *Range
	// Agreements counts the named agreements, of which Unvouched lack f+1 signatures.
	Agreements, Unvouched int
	// Flaw is damage to the manifest that its spare copy has made up for, or nil.
	Flaw error
}

// Summary describes the backup.
func (b *Backup) Summary() Summary {
	rangeOf := func(s stretch) Range { return Range{First: s.Start.Size, Signed: s.signed, End: s.End.Size} }
	summary := Summary{Cluster: b.cluster.ID, Agreements: len(b.agreements), Flaw: b.flaw}
	for _, s := range b.stretches {
		summary.Ranges = append(summary.Ranges, rangeOf(s))
	}
	if s, _, ok := b.restorable(); ok {
		summary.Restores = new(rangeOf(s))
	}
	for _, a := range b.agreements {
		if len(a.Signatures) == 0 {
			summary.Unvouched++
		}
	}
	return summary
}

// Batches calls visit with each batch in order, from the one that holds an entry or
// follows it. It passes over the gaps.
func (b *Backup) Batches(from uint64, visit func(blocks.Placed) error) error {
	for _, s := range b.stretches {
		for batch, err := range b.reader(s).Batches(max(from, s.Start.Size)) {
			if err == nil {
				err = visit(batch)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// vouched reports whether f+1 members of some roster signed an agreement.
func (b *Backup) vouched(a source.Agreement) bool {
	statement := roster.AgreementStatement(b.cluster.ID, a.Agreement)
	return slices.ContainsFunc(b.cluster.Chain, func(h roster.Handover) bool { return h.Roster.Vouches(statement, a.Signatures, edsig.Verify) })
}
