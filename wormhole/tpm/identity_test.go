package tpm

import (
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/wormhole"
)

func TestIdentityRefusesWeakAttributes(t *testing.T) {
	r := newRig(t, onSocket(t), true)
	response, err := tpm2.ReadPublic{ObjectHandle: r.w.key}.Execute(r.w.link.with(t.Context()))
	require.NoError(t, err)
	enrolled, err := response.OutPublic.Contents()
	require.NoError(t, err)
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
