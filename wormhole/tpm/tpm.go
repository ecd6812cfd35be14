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
	"time"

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

	mu     sync.Mutex
	closed bool
	link   *link // nil while disconnected
	// rehearsed is set once the passwords have been tried on this link.
	rehearsed bool
	// session is the audit session, or zero. It lasts while calls keep coming.
	session tpm2.TPMHandle
	// idle fires once no call has come since lastCall for a while.
	idle     *time.Timer
	lastCall time.Time
	gap      gapWatch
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
	if err := w.greet(ctx); err != nil {
		return nil, errors.Join(err, w.Close())
	}
	return w, nil
}

// greet lets a wormhole open while the context gap is used up. Its node can then
// start, and wait for the other program as a running node would.
func (w *Wormhole) greet(ctx context.Context) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	defer w.called()
	if err := w.connect(ctx); err != nil {
		return err
	}
	err := w.holdSession(ctx)
	if err != nil {
		w.disconnect(ctx, err)
	}
	if gapUsedUp(err) {
		return nil
	}
	return err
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
	if w.idle != nil {
		w.idle.Stop()
	}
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
	defer w.called()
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

// audited is do, for a step that needs the audit session.
func (w *Wormhole) audited(ctx context.Context, what string, step func() error) error {
	return w.do(ctx, what, func() error {
		if err := w.holdSession(ctx); err != nil {
			return err
		}
		return step()
	})
}

func (w *Wormhole) connect(ctx context.Context) (err error) {
	if w.link != nil {
		return nil
	}
	w.link, err = w.config.connect(ctx)
	if err != nil {
		return err
	}
	err = w.checkEnrolled(ctx)
	if err == nil {
		err = explain("free the last audit session", w.lease.reclaim(ctx, w.link))
	}
	if err != nil {
		w.disconnect(ctx, err)
	}
	return err
}

// holdSession starts the audit session, unless there is one.
func (w *Wormhole) holdSession(ctx context.Context) (err error) {
	if w.session != 0 {
		return nil
	}
	w.link.saves = &w.gap.own
	w.session, err = w.lease.acquire(ctx, w.link)
	if err != nil || w.rehearsed {
		return explain("start an audit session", err)
	}
	// A rehearsal without a key finds a wrong password before it can burn an id.
	if _, err := w.readCounter(ctx, w.counterRead().opening(w.session)); err != nil {
		return explain("read the counter with the password in wormhole.json", err)
	}
	_, err = w.link.run(ctx, getAuditDigest(w.session, tpm2.TPMRHNull, w.config.EndorsementPassword, nil, nil))
	w.rehearsed = err == nil
	return explain("try the endorsement password", err)
}

// called notes the end of a call, from which the wormhole's idle time counts.
func (w *Wormhole) called() {
	w.lastCall = time.Now()
	if w.idle == nil {
		w.idle = time.AfterFunc(w.config.idleAfter(), w.rest)
	}
}

// rest frees the session of an idle wormhole, with any id that Prepare has spent in
// it. A session that lies unused would use up the context gap for all programs.
//
// A device stays open, which spares the next call the checks of a new connection.
// A socket is closed, since swtpm serves nobody else meanwhile.
func (w *Wormhole) rest() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return
	}
	if left := w.config.idleAfter() - time.Since(w.lastCall); left > 0 {
		w.idle.Reset(left)
		return
	}
	w.idle = nil
	if w.link == nil {
		return
	}
	ctx := context.Background()
	var err error
	if w.session != 0 && w.watchesGap() {
		err = w.lookAround(ctx, true)
	}
	if err != nil || w.link.route == plainRoute || !w.dropSession(ctx, nil) {
		w.disconnect(ctx, err)
	}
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

func (w *Wormhole) disconnect(ctx context.Context, cause error) {
	if w.link == nil {
		return
	}
	w.dropSession(ctx, cause)
	w.link.close()
	w.link, w.rehearsed, w.journal = nil, false, wormhole.Digest{}
}

// dropSession reports whether the session is gone from the TPM. If not, the lease
// outlives it.
func (w *Wormhole) dropSession(ctx context.Context, cause error) (gone bool) {
	session := w.session
	w.session, w.reserved, w.link.saves, w.gap.rested = 0, 0, nil, true
	if session == 0 {
		return true
	}
	// The handle of a lost session may be another program's by now.
	gone = sessionLost(cause) || w.link.flush(ctx, session) == nil
	if gone {
		w.lease.forget()
	}
	return gone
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
