package tpm

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/google/go-tpm/tpm2"
)

const (
	leaseName       = "wormhole.session"
	secondLeaseName = "wormhole.session2"
	leaseVersion    = 1

	firstLoadedSession = tpm2.TPMHandle(tpm2.TPMHTHMACSession) << 24
	firstSavedSession  = tpm2.TPMHandle(tpm2.TPMHTPolicySession) << 24
	firstTransient     = tpm2.TPMHandle(tpm2.TPMHTTransient) << 24
	slotMask           = 1<<24 - 1
)

// A lease is a file that names a session which nothing else would free if this
// process were killed. Only the lease tells it from the sessions of other programs.
// On a socket or /dev/tpm0 that is the audit session, all along. The kernel's resource
// manager frees a session by itself, unless the process has just saved it: see readSequence.
//
// It needs no sync: a power cut takes the session too.
type lease string

// leased is a lease's content. A handle means nothing in another boot. Its type is
// that under which the TPM lists it, as a loaded session or as a saved one.
type leased struct {
	Version          uint8
	Resets, Restarts uint32
	Handle           tpm2.TPMHandle
}

// acquire starts a session.
func (path lease) acquire(ctx context.Context, l *link) (tpm2.TPMHandle, error) {
	if l.route == managedRoute {
		return startSession(ctx, l)
	}
	now, err := thisBoot(ctx, l)
	if err != nil {
		return 0, err
	}
	// The lease is written first, for the slot that TPMs hand out next, so that
	// a crash just after the start leaks nothing either.
	now.Handle, err = nextSession(ctx, l)
	if err != nil {
		return 0, err
	}
	if err := path.write(now); err != nil {
		return 0, err
	}
	handle, err := startSession(ctx, l)
	if err != nil {
		if !l.broken {
			path.forget()
		}
		return 0, err
	}
	if handle != now.Handle {
		now.Handle = handle
		if err := path.write(now); err != nil {
			return 0, errors.Join(err, l.flush(ctx, handle))
		}
	}
	return handle, nil
}

// note writes a lease for a session that exists.
func (path lease) note(ctx context.Context, l *link, handle tpm2.TPMHandle) error {
	now, err := thisBoot(ctx, l)
	if err != nil {
		return err
	}
	now.Handle = handle
	return path.write(now)
}

// leases returns the wormhole's lease, and the one for Cheat's second session.
func (w *Wormhole) leases() [2]lease { return [2]lease{w.lease, lease(w.folder.Path(secondLeaseName))} }

// thisBoot returns a lease that lacks only its handle.
func thisBoot(ctx context.Context, l *link) (leased, error) {
	clock, err := tpm2.ReadClock{}.Execute(l.with(ctx))
	if err != nil {
		return leased{}, err
	}
	info := clock.CurrentTime.ClockInfo
	return leased{Version: leaseVersion, Resets: info.ResetCount, Restarts: info.RestartCount}, nil
}

// reclaim frees the session that the lease names.
func (path lease) reclaim(ctx context.Context, l *link) error {
	var old leased
	b, _ := os.ReadFile(string(path)) // a missing or damaged lease names nothing
	if _, err := binary.Decode(b, binary.BigEndian, &old); err != nil || old.Version != leaseVersion {
		return nil
	}
	now, err := thisBoot(ctx, l)
	if err != nil {
		return err
	}
	// A suspend counts as a restart, and takes loaded sessions only.
	kind := old.Handle &^ slotMask
	if old.Resets == now.Resets && (kind == firstSavedSession || kind == firstLoadedSession && old.Restarts == now.Restarts) {
		listed, err := handles(ctx, l, kind)
		if err != nil {
			return err
		}
		session := firstLoadedSession | old.Handle&slotMask
		if slices.Contains(listed, session) {
			if err := l.flush(ctx, session); err != nil {
				return err
			}
		}
	}
	path.forget()
	return nil
}

func (path lease) write(content leased) error {
	// The file is never truncated, so a full disk does not stop a reconnection.
	f, err := os.OpenFile(string(path), os.O_WRONLY|os.O_CREATE, 0o600)
	if err == nil {
		err = errors.Join(binary.Write(f, binary.BigEndian, content), f.Close())
	}
	if err != nil {
		return fmt.Errorf("note the audit session: %w", err)
	}
	return nil
}

// forget can fail only by leaving a lease for a session that is gone.
func (path lease) forget() { _ = path.write(leased{}) }

func nextSession(ctx context.Context, l *link) (tpm2.TPMHandle, error) {
	taken := map[tpm2.TPMHandle]bool{}
	for _, first := range []tpm2.TPMHandle{firstLoadedSession, firstSavedSession} {
		list, err := handles(ctx, l, first)
		if err != nil {
			return 0, err
		}
		for _, h := range list {
			taken[h&slotMask] = true
		}
	}
	var slot tpm2.TPMHandle
	for taken[slot] {
		slot++
	}
	return firstLoadedSession | slot, nil
}

// startSession starts an unbound, unsalted session.
func startSession(ctx context.Context, l *link) (tpm2.TPMHandle, error) {
	response, err := tpm2.StartAuthSession{
		TPMKey:      tpm2.TPMRHNull,
		Bind:        tpm2.TPMRHNull,
		NonceCaller: tpm2.TPM2BNonce{Buffer: make([]byte, nonceSize)},
		SessionType: tpm2.TPMSEHMAC,
		Symmetric:   tpm2.TPMTSymDef{Algorithm: tpm2.TPMAlgNull},
		AuthHash:    tpm2.TPMAlgSHA256,
	}.Execute(l.with(ctx))
	if err != nil {
		return 0, err
	}
	return response.SessionHandle, nil
}

// sessionLost reports whether the TPM no longer has the audit session.
func sessionLost(err error) bool {
	var code tpm2.TPMRC
	return errors.As(err, &code) && code >= tpm2.TPMRCReferenceH0 && code <= tpm2.TPMRCReferenceS6
}

// handles lists the handles of first's type that are in use, from first on.
func handles(ctx context.Context, l *link, first tpm2.TPMHandle) ([]tpm2.TPMHandle, error) {
	const atMost = 254
	data, err := capability(ctx, l, tpm2.TPMCapHandles, uint32(first), atMost)
	if err != nil {
		return nil, err
	}
	list, err := data.Handles()
	if err != nil {
		return nil, errMalformed
	}
	return list.Handle, nil
}
