// Package tpm is the wormhole on a TPM 2.0, whether a chip or swtpm.
//
// A certificate is the TPM's signed audit of one session that read the counter,
// incremented it, read it again and then named the digest. Only one session can
// have moved the counter to a given value, and it names one digest.
package tpm

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/internal/statefile"
)

const (
	backend      = "tpm"
	passwordSize = 32
)

// Wormhole is an open TPM wormhole.
type Wormhole struct {
	config   Config
	identity *Identity
	key      tpm2.TPMHandle
	// password guards the key and both indices against other users of the TPM.
	password []byte
	folder   *statefile.Folder
	lease    lease

	mu      sync.Mutex
	closed  bool
	link    *link // nil while disconnected
	session tpm2.TPMHandle
	// journal is what the journal held when last seen on this link, or zero.
	journal wormhole.Digest
	// reserved is the id that the session has spent and not yet used, or zero.
	reserved uint64
}

// Open takes the wormhole that Provision recorded in dir for this process, and
// checks that the TPM still holds it.
func Open(ctx context.Context, config Config, dir string) (*Wormhole, error) {
	w, err := load(config, dir)
	if err != nil {
		return nil, err
	}
	if err := w.connect(ctx); err != nil {
		return nil, errors.Join(err, w.Close())
	}
	return w, nil
}

func load(config Config, dir string) (*Wormhole, error) {
	folder, state, err := statefile.Open(dir, backend)
	if err != nil {
		return nil, err
	}
	identity, err := ParseIdentity(state.Identity)
	if err != nil || len(state.Secret) != 4+passwordSize {
		return nil, errors.Join(fmt.Errorf("%w: wormhole.json in %q is damaged; restore it from a backup", wormhole.ErrNotEnrolled, dir), folder.Close())
	}
	return &Wormhole{
		config:   config,
		identity: identity,
		key:      tpm2.TPMHandle(binary.BigEndian.Uint32(state.Secret)),
		password: state.Secret[4:],
		folder:   folder,
		lease:    lease(folder.Path(leaseName)),
	}, nil
}

// Identity returns the wormhole's public side.
func (w *Wormhole) Identity() *Identity { return w.identity }

// Close implements wormhole.Wormhole. It waits for a call that is under way.
func (w *Wormhole) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
	w.disconnect(context.Background(), nil)
	return w.folder.Close()
}

// do runs a repeatable step on a checked connection. The first failure usually
// means only that the TPM restarted or dropped the session since the last call,
// so the step gets a second try on a fresh connection.
func (w *Wormhole) do(ctx context.Context, what string, step func() error) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return wormhole.ErrClosed
	}
	var err error
	for range 2 {
		if ctx.Err() != nil {
			break
		}
		if err := w.connect(ctx); err != nil {
			return err
		}
		if err = step(); err == nil || errors.Is(err, wormhole.ErrDiverged) {
			return err
		}
		w.disconnect(ctx, err)
	}
	if err == nil {
		return ctx.Err()
	}
	return explain(what, err)
}

func (w *Wormhole) connect(ctx context.Context) (err error) {
	if w.link != nil {
		return nil
	}
	if w.link, err = w.config.connect(ctx); err != nil {
		return err
	}
	if err = w.startUp(ctx); err != nil {
		w.disconnect(ctx, err)
	}
	return err
}

func (w *Wormhole) startUp(ctx context.Context) (err error) {
	if err := w.checkEnrolled(ctx); err != nil {
		return err
	}
	if w.session, err = w.lease.acquire(ctx, w.link); err != nil {
		return explain("start an audit session", err)
	}
	// A rehearsal without a key finds a wrong password before it can burn an id.
	if _, err := w.readCounter(ctx, w.counterRead().opening(w.session)); err != nil {
		return explain("read the counter with the password in wormhole.json", err)
	}
	_, err = w.link.run(ctx, getAuditDigest(w.session, tpm2.TPMRHNull, w.config.EndorsementPassword, nil, nil))
	return explain("try the endorsement password", err)
}

func (w *Wormhole) checkEnrolled(ctx context.Context) error {
	for _, part := range w.parts() {
		name, _, err := describe(ctx, w.link, part.handle)
		if err != nil {
			return explain("look for the "+part.what, err)
		}
		if !bytes.Equal(name, part.name) {
			return fmt.Errorf("%w: this TPM lacks its %s (%#x), so it is another TPM or was cleared; correct the address, or replace this member",
				wormhole.ErrNotEnrolled, part.what, uint32(part.handle))
		}
	}
	return nil
}

// disconnect frees the session if it can. Otherwise the lease outlives the link.
func (w *Wormhole) disconnect(ctx context.Context, cause error) {
	if w.link == nil {
		return
	}
	// The handle of a lost session may be another program's by now.
	if w.session != 0 && (sessionLost(cause) || w.link.flush(ctx, w.session) == nil) {
		w.lease.forget()
	}
	w.link.close()
	w.link, w.session, w.journal, w.reserved = nil, 0, wormhole.Digest{}, 0
}

// part is something that the wormhole keeps in the TPM.
type part struct {
	what   string
	handle tpm2.TPMHandle
	name   []byte
}

func (w *Wormhole) parts() []part {
	id := w.identity
	parts := []part{{"key", w.key, id.keyName}, {"counter", id.counter.handle, id.counter.name}}
	if id.Journal() {
		parts = append(parts, part{"journal", id.journal.handle, id.journal.name})
	}
	return parts
}
