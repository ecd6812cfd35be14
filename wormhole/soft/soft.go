// Package soft is a wormhole made of files, for development.
//
// It keeps the contract across crashes and power cuts, but not against its own
// host: whoever can read its folder can sign twice under one id.
package soft

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"

	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/internal/statefile"
)

const backend = "soft"

// Wormhole is an open soft wormhole.
type Wormhole struct {
	identity Identity
	key      ed25519.PrivateKey
	folder   *statefile.Folder

	mu       sync.Mutex
	file     *os.File // nil once closed
	register register
}

// Provision makes a wormhole in dir, which must not hold one yet.
func Provision(dir string, journal bool) (_ Identity, err error) {
	folder, err := statefile.Create(dir)
	if err != nil {
		return Identity{}, err
	}
	defer func() { err = errors.Join(err, folder.Close()) }()

	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return Identity{}, err
	}
	id := Identity{key: [ed25519.PublicKeySize]byte(public)}
	if journal {
		_, _ = rand.Read(id.journal[:]) // never fails
	}
	file, err := os.OpenFile(folder.Path(registerName), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return Identity{}, err
	}
	if err := errors.Join(register{journal: id.journal}.store(file), file.Close()); err != nil {
		return Identity{}, err
	}
	return id, folder.Commit(backend, id.Bytes(), private.Seed())
}

// Open takes the wormhole in dir for this process.
func Open(dir string) (*Wormhole, error) {
	folder, state, err := statefile.Open(dir, backend)
	if err != nil {
		return nil, err
	}
	w := &Wormhole{folder: folder}
	if err := w.load(state); err != nil {
		return nil, errors.Join(err, w.Close())
	}
	return w, nil
}

func (w *Wormhole) load(state statefile.State) (err error) {
	w.identity, err = ParseIdentity(state.Identity)
	if err == nil && len(state.Secret) == ed25519.SeedSize {
		w.key = ed25519.NewKeyFromSeed(state.Secret)
	}
	if w.key == nil || !ed25519.PublicKey(w.identity.key[:]).Equal(w.key.Public()) {
		return fmt.Errorf("%w: the key in %q is damaged; restore wormhole.json from a backup", wormhole.ErrNotEnrolled, w.folder.Path("."))
	}
	w.file, err = os.OpenFile(w.folder.Path(registerName), os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: %w, and an older copy would spend ids twice; replace this member", wormhole.ErrNotEnrolled, err)
	}
	if err != nil {
		return err
	}
	if w.register, err = loadRegister(w.file); err != nil {
		return err
	}
	// A killed process may have left a write unsynced, or one copy behind.
	return w.register.store(w.file)
}

// Remove deletes the wormhole in dir for good.
func Remove(dir string) error {
	folder, _, err := statefile.Open(dir, backend)
	if err != nil {
		return err
	}
	return errors.Join(folder.Erase(registerName), folder.Close())
}

// Identity returns the wormhole's public side.
func (w *Wormhole) Identity() Identity { return w.identity }

// Sign implements wormhole.Wormhole.
func (w *Wormhole) Sign(ctx context.Context, after wormhole.Mark, digest wormhole.Digest) (wormhole.Certificate, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.usable(ctx); err != nil {
		return wormhole.Certificate{}, err
	}
	cert := wormhole.Certificate{ID: w.register.counter + 1, Previous: after.Journal}
	at := w.register.mark()
	repeated := w.identity.Journal() && at == cert.After(digest)
	if after != cert.Before() || (at != after && !repeated) {
		return wormhole.Certificate{}, fmt.Errorf("%w: it stands at %s, not at %s", wormhole.ErrDiverged, at, after)
	}
	next := register{counter: cert.ID, journal: cert.After(digest).Journal}
	// After a failed write no certificate has left, so the id is still free.
	if err := next.store(w.file); err != nil {
		return wormhole.Certificate{}, fmt.Errorf("%w: %w; check the disk", wormhole.ErrUnavailable, err)
	}
	w.register = next
	cert.Proof = ed25519.Sign(w.key, statement(digest, cert))
	return cert, nil
}

// Mark implements wormhole.Wormhole.
func (w *Wormhole) Mark(ctx context.Context) (wormhole.Mark, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.usable(ctx); err != nil {
		return wormhole.Mark{}, err
	}
	return w.register.mark(), nil
}

// Close implements wormhole.Wormhole.
func (w *Wormhole) Close() (err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.file != nil {
		err, w.file = w.file.Close(), nil
	}
	return errors.Join(err, w.folder.Close())
}

func (w *Wormhole) usable(ctx context.Context) error {
	if w.file == nil {
		return wormhole.ErrClosed
	}
	return ctx.Err()
}
