package tpm

import (
	"bytes"
	"context"
	"errors"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/wormhole"
)

func FuzzVerify(f *testing.F) {
	for _, journal := range []bool{true, false} {
		r := newRig(f, onSocket(f), journal)
		f.Add(r.id.Bytes(), r.sign(digestA).Bytes())
	}
	f.Fuzz(func(t *testing.T, identity, certificate []byte) {
		id, err := ParseIdentity(identity)
		if err != nil {
			return
		}
		if id.CheckStanding(digestA, certificate) == nil {
			t.Fatal("a certificate passed for a standing")
		}
		if cert, err := wormhole.ParseCertificate(certificate); err == nil {
			wantError(t, id.Verify(digestB, cert), wormhole.ErrInvalid)
		}
	})
}

// FuzzResponses replays a recorded TPM to everything that reads one, with one
// response replaced.
func FuzzResponses(f *testing.F) {
	r := bareRig(f, onSocket(f))
	r.provision(true)
	e, err := r.w.Endorsement(f.Context())
	require.NoError(f, err)
	challenge, err := r.id.Challenge(e.Key, digestA[:])
	require.NoError(f, errors.Join(err, r.w.Close()))
	use := func(t testing.TB, config Config) {
		ctx := t.Context()
		if w, err := Open(ctx, config, r.dir); err == nil {
			if cert, err := w.Sign(ctx, r.at, digestA); err == nil {
				require.NoError(t, r.id.Verify(digestA, cert))
			}
			_, _ = w.Endorsement(ctx)
			_, _ = w.Answer(ctx, challenge)
			require.NoError(t, w.Close())
		}
		_, _ = Inspect(ctx, config)
		if l, err := config.connect(ctx); err == nil {
			_, _, _ = (&provision{link: l, tag: r.id.tag}).build(ctx, true)
			l.close()
		}
	}
	var recorded [][]byte
	r.hook = func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
		response, err := tpm.Exchange(ctx, command)
		f.Add(uint8(len(recorded)), response)
		recorded = append(recorded, response)
		return response, err
	}
	use(f, r.config)
	f.Fuzz(func(t *testing.T, at uint8, response []byte) {
		n := -1
		use(t, Config{Dial: func(context.Context) (Conn, error) {
			return replay(func() ([]byte, error) {
				switch n++; {
				case n == int(at):
					return response, nil
				case n < len(recorded):
					return bytes.Clone(recorded[n]), nil
				}
				return nil, errCut
			}), nil
		}})
	})
}

type replay func() ([]byte, error)

func (r replay) Exchange(context.Context, []byte) ([]byte, error) { return r() }
func (replay) Close() error                                       { return nil }
