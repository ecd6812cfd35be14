package tpm

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/wormhole"
)

// space does for one connection what the kernel's resource manager does: it loads
// the connection's sessions and keys before each command, saves them after it, and
// frees them on Close. Between commands another program uses the TPM.
type space struct {
	link     *link
	sessions []tpm2.TPMSContext
	// Handles need no mapping, since the wormhole loads one key at a time.
	keys  map[tpm2.TPMHandle]tpm2.TPMSContext
	swaps int
}

func managed(m machine) machine {
	dial := m.dial
	m.dial = func(ctx context.Context) (Conn, error) {
		conn, err := dial(ctx)
		if err != nil {
			return nil, err
		}
		return &space{link: &link{conn: conn}, keys: map[tpm2.TPMHandle]tpm2.TPMSContext{}}, nil
	}
	return m
}

func (s *space) Exchange(ctx context.Context, command []byte) ([]byte, error) {
	if err := s.foreign(ctx); err != nil {
		return nil, err
	}
	t := s.link.with(ctx)
	for _, saved := range s.sessions {
		// The kernel forgets a session that does not load.
		if _, err := (tpm2.ContextLoad{Context: saved}).Execute(t); err == nil {
			s.swaps++
		}
	}
	s.sessions = nil
	for handle, saved := range s.keys {
		if loaded, err := (tpm2.ContextLoad{Context: saved}).Execute(t); err != nil || loaded.LoadedHandle != handle {
			return nil, errors.Join(errors.New("the key did not come back at its handle"), err)
		}
	}
	clear(s.keys)
	response, err := s.link.conn.Exchange(ctx, command)
	if err != nil {
		return nil, err
	}
	return response, s.save(ctx)
}

func (s *space) save(ctx context.Context) error {
	sessions, err1 := handles(ctx, s.link, firstLoadedSession)
	keys, err2 := handles(ctx, s.link, tpm2.TPMHandle(tpm2.TPMHTTransient)<<24)
	for _, h := range append(sessions, keys...) {
		saved, err := tpm2.ContextSave{SaveHandle: h}.Execute(s.link.with(ctx))
		if err != nil {
			return err
		}
		if slices.Contains(sessions, h) {
			s.sessions = append(s.sessions, saved.Context)
			continue
		}
		s.keys[h] = saved.Context
		if err := s.link.flush(ctx, h); err != nil {
			return err
		}
	}
	return errors.Join(err1, err2)
}

// foreign audits a command in a session of its own, which also ends any claim of
// the wormhole's session to be the exclusive one.
func (s *space) foreign(ctx context.Context) error {
	session, err := startSession(ctx, s.link)
	if err != nil {
		return err
	}
	_, err = s.link.run(ctx, hash([]byte("foreign")).opening(session))
	return errors.Join(err, s.link.flush(ctx, session))
}

func (s *space) Close() error {
	for _, saved := range s.sessions {
		_ = s.link.flush(context.Background(), saved.SavedHandle)
	}
	return s.link.conn.Close()
}

func TestConformsBehindResourceManager(t *testing.T) {
	conforms(t, func(t testing.TB) machine { return managed(onSocket(t)) })
}

func TestEnrolsBehindResourceManager(t *testing.T) {
	m := onSocket(t)
	r := newRig(t, managed(m), false)
	standing, err := r.w.Standing(t.Context(), digestA)
	require.NoError(t, err)
	require.NoError(t, r.id.CheckStanding(digestA, standing))
	e, err := r.w.Endorsement(t.Context())
	require.NoError(t, err)
	challenge, err := r.id.Challenge(e.Key, digestB[:])
	require.NoError(t, err)
	secret, err := r.w.Answer(t.Context(), challenge)
	if err != nil || wormhole.Digest(secret) != digestB {
		t.Fatalf("got %x, %v", secret, err)
	}
	if cert := r.sign(digestA); cert.ID != binary.BigEndian.Uint64(standing)+1 {
		t.Errorf("enrolment spent an id: the first is %d", cert.ID)
	}
	if swaps := r.w.link.conn.(hooked).Conn.(*space).swaps; swaps < len(signCommands[false]) {
		t.Errorf("the session was swapped in only %d times", swaps)
	}
	require.NoError(t, r.w.Close())
	require.NoError(t, Remove(t.Context(), r.config, r.dir))
	if left := m.inventory(t); len(left) > 0 {
		t.Errorf("the TPM still holds %#x", left)
	}
}
