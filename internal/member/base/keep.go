package base

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"io/fs"
	"iter"
	"slices"
	"syscall"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster/restored"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

const (
	// A sound base is read after each start and then daily, slowly enough to leave the
	// disk to the log. One that is known to be flawed is read at full speed.
	scrubPause = 24 * time.Hour
	scrubRate  = 32 << 20

	// The pause after a pass that could not mend all doubles from firstRetry, up to
	// lastRetry or ten times what the pass took.
	firstRetry = 100 * time.Millisecond
	lastRetry  = 2 * time.Second
)

// Fetch asks the other members for a piece, until one gives bytes that good accepts.
type Fetch func(ctx context.Context, p Piece, good func([]byte) bool) ([]byte, error)

// Pass is the outcome of reading the whole base once.
type Pass struct {
	// Damage is the first thing that was wrong, or nil.
	Damage *diskerr.DamageError
	// Mended counts the pieces that were replaced.
	Mended int
	// Err says why the base is not whole, or is nil if it is.
	Err error
}

// Keep looks for bad pieces and replaces them, until ctx ends or the base is dropped.
// It calls report after each pass.
func (b *Base) Keep(ctx context.Context, fetch Fetch, report func(Pass)) {
	pause := func(d time.Duration, unless <-chan Piece) {
		select {
		case <-ctx.Done():
		case <-time.After(d):
		case p := <-unless:
			b.mendPiece(ctx, p, fetch, new(Pass))
		}
	}
	pace := func(n int) {
		if !b.flawed.Load() {
			pause(time.Duration(n)*time.Second/scrubRate, nil)
		}
	}
	for retry := firstRetry; !b.dropped.Load(); {
		began := time.Now()
		pass := b.mend(ctx, fetch, pace)
		if ctx.Err() != nil || b.dropped.Load() {
			return
		}
		report(pass)
		if pass.Err == nil {
			retry = firstRetry
			pause(scrubPause, b.urgent)
		} else {
			retry = min(2*retry, max(lastRetry, 10*time.Since(began)), time.Minute)
			pause(retry, nil)
		}
	}
}

// pieces yields the pieces in the order in which they can be verified. It ends early if
// the manifest is not at hand once it has been yielded.
func (b *Base) pieces() iter.Seq[Piece] {
	return func(yield func(Piece) bool) {
		if !yield(Piece{File: ManifestFile}) {
			return
		}
		o, err := b.open()
		if err != nil {
			return
		}
		for _, file := range []File{SumsFile, DataFile} {
			for i := range o.pieces(file) {
				if !yield(Piece{file, i}) {
					return
				}
			}
		}
	}
}

// mend is one pass. It tells pace how many bytes each piece had.
func (b *Base) mend(ctx context.Context, fetch Fetch, pace func(bytes int)) (pass Pass) {
	for p := range b.pieces() {
		// Readers wait for these.
		for range len(b.urgent) {
			b.mendPiece(ctx, <-b.urgent, fetch, &pass)
		}
		pace(b.mendPiece(ctx, p, fetch, &pass))
		// Without the hashes no more can be judged, and a full disk takes no more.
		hopeless := pass.Err != nil && (p.File != DataFile || errors.Is(pass.Err, syscall.ENOSPC))
		if hopeless || ctx.Err() != nil || b.dropped.Load() {
			break
		}
	}
	_, err := b.open()
	pass.Err = cmp.Or(context.Cause(ctx), pass.Err, err)
	if pass.Mended > 0 {
		pass.Err = cmp.Or(pass.Err, b.sync())
	}
	b.flawed.Store(pass.Err != nil)
	return pass
}

// mendPiece replaces a piece if it is bad, and returns its length.
func (b *Base) mendPiece(ctx context.Context, p Piece, fetch Fetch, pass *Pass) int {
	content, err := b.read(p)
	if p.File == ManifestFile && err == nil {
		if _, flaw, _ := readManifest(b.folder); flaw != nil {
			pass.Damage, err = cmp.Or(pass.Damage, diskerr.AsDamage(flaw)), b.write(p, content)
			pass.Mended++
		}
	} else if damage := diskerr.AsDamage(err); damage != nil {
		b.flawed.Store(true)
		pass.Damage = cmp.Or(pass.Damage, damage)
		content, err = b.replace(ctx, p, fetch)
		if err == nil {
			pass.Mended++
		}
	}
	pass.Err = cmp.Or(pass.Err, err)
	return len(content)
}

func (b *Base) replace(ctx context.Context, p Piece, fetch Fetch) ([]byte, error) {
	want, err := b.expected(p)
	if err != nil {
		return nil, err
	}
	good := func(content []byte) bool { return sha256.Sum256(content) == want }
	content, err := fetch(ctx, p, good)
	if err != nil {
		return nil, err
	}
	if !good(content) {
		return nil, errors.New("the copy does not match its hash either")
	}
	return content, b.write(p, content)
}

// write needs no order and no sync for safety: a piece that a crash tears or loses is
// bad, and is fetched again.
func (b *Base) write(p Piece, content []byte) error {
	b.changing.Lock()
	defer b.changing.Unlock()
	if b.dropped.Load() {
		return diskerr.ErrPruned
	}
	if p.File == ManifestFile {
		return twin.Write(b.folder, p.File.String(), content)
	}
	offset, _ := b.opened.Load().span(p)
	return b.with(b.folder.Create, p.File, func(f vfs.File) error {
		_, err := f.WriteAt(content, offset)
		return err
	})
}

func (b *Base) sync() error {
	for _, file := range []File{SumsFile, DataFile} {
		if err := b.with(b.folder.Open, file, vfs.File.Sync); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return b.folder.SyncDir()
}

// Check names the damage to the base in a stopped member's folder, and changes nothing.
// Without the cluster file it has to take the manifest on its checksum.
func Check(folder vfs.FS) (found []*diskerr.DamageError, err error) {
	names, err := folder.List()
	isPart := func(f File) bool { return slices.Contains(names, f.String()) }
	if err != nil || !slices.ContainsFunc(files, isPart) {
		return nil, err
	}
	content, flaw, err := readManifest(folder)
	if damage := diskerr.AsDamage(cmp.Or(err, flaw)); damage != nil {
		found = append(found, damage)
		if err != nil {
			return found, nil
		}
	} else if err != nil {
		return nil, err
	}
	b, previous := Open(folder, &restored.From{Base: sha256.Sum256(content)}), Piece{}
	for p := range b.pieces() {
		_, err := b.read(p)
		damage := diskerr.AsDamage(err)
		switch {
		case damage != nil:
			// One report stands for a run of bad pieces.
			if previous != (Piece{p.File, p.Index - 1}) {
				found = append(found, damage)
			}
			previous = p
		case err != nil && !errors.Is(err, ErrLacking):
			return nil, err
		}
	}
	return found, nil
}
