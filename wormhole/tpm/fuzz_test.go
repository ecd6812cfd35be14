package tpm

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/wormhole"
)

func TestIdentityRefusesWeakAttributes(t *testing.T) {
	r := newRig(t, onSocket(t), true)
	response, err := tpm2.ReadPublic{ObjectHandle: r.w.key}.Execute(r.w.link.with(t.Context()))
	must(t, err)
	enrolled, err := response.OutPublic.Contents()
	must(t, err)
	type parts struct {
		key              tpm2.TPMTPublic
		counter, journal tpm2.TPMSNVPublic
		origin           wormhole.Mark
	}
	for _, c := range []struct {
		weaken func(*parts)
		want   string
	}{
		{func(*parts) {}, ""},
		{func(p *parts) { p.key.ObjectAttributes.Restricted = false }, "not restricted"},
		{func(p *parts) { p.key.ObjectAttributes.FixedTPM = false }, "outside its TPM"},
		{func(p *parts) { p.key.ObjectAttributes.SensitiveDataOrigin = false }, "outside its TPM"},
		{func(p *parts) { p.key.ObjectAttributes.Decrypt = true }, "not a P-256 signing key"},
		{func(p *parts) { p.key = keyTemplate(r.id.tag, &tpm2.TPMSECCPoint{}) }, "malformed"},
		{func(p *parts) { p.counter.Attributes.NT = tpm2.TPMNTOrdinary }, "not an NV counter"},
		{func(p *parts) { p.journal.Attributes.Orderly = true }, "not an NV extend index"},
		{func(p *parts) { p.journal.Attributes.ClearSTClear = true }, "not an NV extend index"},
		{func(p *parts) { p.journal.NVIndex = p.counter.NVIndex }, "not an NV extend index"},
		{func(p *parts) { p.origin = wormhole.Mark{} }, "origin"},
	} {
		p := parts{*enrolled, counterTemplate(r.id.counter.handle, r.id.tag), journalTemplate(r.id.journal.handle, r.id.tag), r.at}
		c.weaken(&p)
		_, err := ParseIdentity(encodeIdentity(tpm2.Marshal(p.key), written(p.counter), written(p.journal), p.origin))
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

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
	must(f, err)
	challenge, err := r.id.Challenge(e.Key, digestA[:])
	must(f, errors.Join(err, r.w.Close()))
	use := func(t testing.TB, config Config) {
		ctx := t.Context()
		if w, err := Open(ctx, config, r.dir); err == nil {
			if cert, err := w.Sign(ctx, r.at, digestA); err == nil {
				must(t, r.id.Verify(digestA, cert))
			}
			_, _ = w.Endorsement(ctx)
			_, _ = w.Answer(ctx, challenge)
			must(t, w.Close())
		}
		_, _ = Inspect(ctx, config)
		if l, err := config.connect(ctx); err == nil {
			_, _, _ = (&provision{link: l, tag: r.id.tag}).build(ctx, true)
			l.close()
		}
	}
	var recorded [][]byte
	seen := map[tpm2.TPMCC]bool{}
	r.hook = func(ctx context.Context, tpm Conn, command []byte) ([]byte, error) {
		response, err := tpm.Exchange(ctx, command)
		if code := codeOf(command); !seen[code] || code != tpm2.TPMCCHash {
			seen[code] = true
			f.Add(uint8(len(recorded)), response)
		}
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
