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
	leaseName    = "wormhole.session"
	leaseVersion = 1

	firstLoadedSession = tpm2.TPMHandle(tpm2.TPMHTHMACSession) << 24
	firstSavedSession  = tpm2.TPMHandle(tpm2.TPMHTPolicySession) << 24
	slotMask           = 1<<24 - 1
)

// A lease is a file that names the audit session in use. Without a resource
// manager a killed process's session stays in one of the TPM's few slots, and
// only the lease tells it from the sessions of other programs.
//
// It needs no sync: a power cut takes the session too.
type lease string

// leased is a lease's content. A handle means nothing in another boot.
type leased struct {
	Version          uint8
	Resets, Restarts uint32
	Handle           tpm2.TPMHandle
}

// acquire frees the session that the lease names, and starts another.
func (path lease) acquire(ctx context.Context, l *link) (tpm2.TPMHandle, error) {
	now, err := path.reclaim(ctx, l)
	if err != nil {
		return 0, err
	}
	// The lease is written first, for the slot that TPMs hand out next, so that
	// a crash just after the start leaks nothing either.
	if now.Handle, err = nextSession(ctx, l); err != nil {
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

// reclaim frees the session that the lease names, and returns the TPM's boot.
func (path lease) reclaim(ctx context.Context, l *link) (leased, error) {
	clock, err := tpm2.ReadClock{}.Execute(l.with(ctx))
	if err != nil {
		return leased{}, err
	}
	now := leased{Version: leaseVersion, Resets: clock.CurrentTime.ClockInfo.ResetCount, Restarts: clock.CurrentTime.ClockInfo.RestartCount}
	var old leased
	b, _ := os.ReadFile(string(path)) // a missing or damaged lease names nothing
	if _, err := binary.Decode(b, binary.BigEndian, &old); err != nil || old != (leased{now.Version, now.Resets, now.Restarts, old.Handle}) {
		return now, nil
	}
	// A resource manager has freed ours already and may have given its handle to
	// another program, but it keeps that program's sessions saved, not loaded.
	loaded, err := handles(ctx, l, firstLoadedSession)
	if err == nil && slices.Contains(loaded, old.Handle) {
		err = l.flush(ctx, old.Handle)
	}
	if err == nil {
		path.forget()
	}
	return now, err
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
