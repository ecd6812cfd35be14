package tpm

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/pawl-bft/pawl/wormhole"
)

const (
	// commandTimeout is twenty times what the slowest known chip needs to sign.
	commandTimeout = 10 * time.Second
	// keyTimeout covers the search for primes, which takes a chip minutes at worst.
	keyTimeout = 5 * time.Minute
	// patience bounds the repeating of a command that the TPM puts off.
	patience   = 10 * time.Second
	firstPause = time.Millisecond
	maxPause   = 500 * time.Millisecond
	// linger is how long a session outlasts the last call. At a chip's 5 ms for a
	// command, other programs need 4 s to use up the smallest known context gap.
	linger = time.Second
)

// Config says how to reach a TPM.
type Config struct {
	Dial Dialer
	// OwnerPassword is needed by Provision and Remove only.
	OwnerPassword []byte
	// EndorsementPassword is needed for every signature.
	EndorsementPassword []byte

	// linger replaces the constant, if it is set.
	linger time.Duration
}

func (c Config) idleAfter() time.Duration { return cmp.Or(c.linger, linger) }

// link is a connection that repeats what the TPM puts off, and that refuses
// more once a response may be missing.
type link struct {
	conn   Conn
	route  route
	broken bool
	// saves, if set, counts the commands. Behind the resource manager each one
	// saves the session once.
	saves *uint64
}

func (c Config) connect(ctx context.Context) (*link, error) {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	conn, err := c.Dial(ctx)
	if err != nil {
		return nil, explain("connect to the TPM", err)
	}
	return &link{conn: conn, route: routeOf(conn)}, nil
}

func (l *link) close() { _ = l.conn.Close() } // nothing is buffered

// send returns a successful response. A refusal is an error that wraps a tpm2.TPMRC.
func (l *link) send(ctx context.Context, command []byte) ([]byte, error) {
	start := time.Now()
	for pause := firstPause; ; pause = min(2*pause, maxPause) {
		response, err := l.exchange(ctx, command)
		if err != nil {
			return nil, err
		}
		code := tpm2.TPMRC(binary.BigEndian.Uint32(response[6:]))
		if code == tpm2.TPMRCSuccess {
			return response, nil
		}
		if !putOff(code) || time.Since(start) > patience {
			return nil, code
		}
		select {
		case <-ctx.Done():
			return nil, fmt.Errorf("%w after %w", ctx.Err(), code)
		case <-time.After(pause):
		}
	}
}

func (l *link) exchange(ctx context.Context, command []byte) ([]byte, error) {
	if l.broken {
		return nil, errors.New("the connection was lost")
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	timeout := commandTimeout
	if tpm2.TPMCC(binary.BigEndian.Uint32(command[6:])) == tpm2.TPMCCCreatePrimary {
		timeout = keyTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	response, err := l.conn.Exchange(ctx, command)
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		err = fmt.Errorf("no answer (%w); swtpm serves one connection at a time, so look for another program that holds it", err)
	case err == nil && len(response) < headerSize:
		err = errMalformed
	}
	l.broken = err != nil
	if err == nil && l.saves != nil {
		*l.saves++
	}
	return response, err
}

// putOff reports whether the TPM did nothing, and asks for the same command again.
func putOff(code tpm2.TPMRC) bool {
	switch code {
	case tpm2.TPMRCRetry, tpm2.TPMRCYielded, tpm2.TPMRCTesting, tpm2.TPMRCCanceled,
		tpm2.TPMRCNVRate, tpm2.TPMRCNVUnavailable:
		return true
	default:
		return false
	}
}

// with adapts the link to go-tpm, whose commands take no context.
func (l *link) with(ctx context.Context) transport.TPM {
	return sender(func(command []byte) ([]byte, error) { return l.send(ctx, command) })
}

type sender func(command []byte) ([]byte, error)

func (s sender) Send(command []byte) ([]byte, error) { return s(command) }

// flush frees a session or a loaded key, even if the caller has given up.
func (l *link) flush(ctx context.Context, handle tpm2.TPMHandle) error {
	_, err := tpm2.FlushContext{FlushHandle: handle}.Execute(l.with(context.WithoutCancel(ctx)))
	return err
}

// explain gives a failed step its sentinel and, where one is known, its fix.
func explain(step string, err error) error {
	if err == nil || wormhole.Final(err) || errors.Is(err, wormhole.ErrUnavailable) || errors.Is(err, wormhole.ErrBusy) {
		return err
	}
	const crowded = "; other programs hold all of the TPM's slots: stop them, or run "
	kind, fix := wormhole.ErrUnavailable, ""
	switch {
	case errors.Is(err, tpm2.TPMRCBadAuth), errors.Is(err, tpm2.TPMRCAuthFail):
		kind, fix = wormhole.ErrDenied, "; supply the right password in a file or the environment"
	case errors.Is(err, tpm2.TPMRCLockout):
		fix = "; the TPM is locked out: wait, or run tpm2_dictionarylockout --clear-lockout"
	case errors.Is(err, tpm2.TPMRCInitialize), errors.Is(err, tpm2.TPMRCFailure):
		fix = "; restart the TPM (swtpm needs --flags not-need-init,startup-clear)"
	case errors.Is(err, tpm2.TPMRCSessionMemory):
		fix = crowded + "tpm2_flushcontext --loaded-session"
	case errors.Is(err, tpm2.TPMRCSessionHandles):
		fix = crowded + "tpm2_flushcontext --saved-session"
	case errors.Is(err, tpm2.TPMRCObjectMemory):
		fix = crowded + "tpm2_flushcontext --transient-object"
	case gapUsedUp(err):
		fix = "; another program's idle session has used up the TPM's context gap: stop that program, " +
			"or run tpm2_flushcontext --saved-session, or use /dev/tpm0, which has no such limit"
	case errors.Is(err, tpm2.TPMRCNVSpace):
		fix = "; the TPM's storage is full: remove a wormhole or an index that is no longer needed"
	case errors.Is(err, tpm2.TPMRCNVRate):
		fix = "; the TPM is sparing its flash: cap the signing rate"
	}
	return fmt.Errorf("%w: %s: %w%s", kind, step, err, fix)
}
