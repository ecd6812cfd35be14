package swtpmtest

import (
	"crypto"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
)

// The indices in which a maker describes the RSA-2048 endorsement key.
const (
	CertificateIndex tpm2.TPMHandle = 0x01c00002
	NonceIndex       tpm2.TPMHandle = 0x01c00003
	TemplateIndex    tpm2.TPMHandle = 0x01c00004
	ChainIndex       tpm2.TPMHandle = 0x01c00100
)

// EndorsementKey returns the key that the TPM derives from a template.
func EndorsementKey(t testing.TB, p *swtpm.Process, template tpm2.TPMTPublic) (key crypto.PublicKey) {
	t.Helper()
	connect(t, p, func(tpm transport.TPM) {
		created, err := tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHEndorsement, InPublic: tpm2.New2B(template)}.Execute(tpm)
		check(t, err)
		_, err = tpm2.FlushContext{FlushHandle: created.ObjectHandle}.Execute(tpm)
		check(t, err)
		public, err := created.OutPublic.Contents()
		check(t, err)
		key, err = tpm2.Pub(*public)
		check(t, err)
	})
	return key
}

// Store puts the content in an index that anybody may read, in place of what was
// there. No content leaves the index undefined.
func Store(t testing.TB, p *swtpm.Process, index tpm2.TPMHandle, content []byte) {
	t.Helper()
	connect(t, p, func(tpm transport.TPM) {
		old, err := tpm2.NVReadPublic{NVIndex: index}.Execute(tpm)
		if err == nil {
			_, err = tpm2.NVUndefineSpace{AuthHandle: tpm2.TPMRHOwner, NVIndex: tpm2.NamedHandle{Handle: index, Name: old.NVName}}.Execute(tpm)
			check(t, err)
		}
		if len(content) == 0 {
			return
		}
		public := tpm2.TPMSNVPublic{
			NVIndex: index, NameAlg: tpm2.TPMAlgSHA256, DataSize: uint16(len(content)),
			Attributes: tpm2.TPMANV{OwnerWrite: true, OwnerRead: true, AuthRead: true, NoDA: true},
		}
		_, err = tpm2.NVDefineSpace{AuthHandle: tpm2.TPMRHOwner, PublicInfo: tpm2.New2B(public)}.Execute(tpm)
		check(t, err)
		name, err := tpm2.NVName(&public)
		check(t, err)
		write := tpm2.NVWrite{AuthHandle: tpm2.TPMRHOwner, NVIndex: tpm2.NamedHandle{Handle: index, Name: *name}}
		for write.Data.Buffer = range slices.Chunk(content, 512) {
			_, err = write.Execute(tpm)
			check(t, err)
			write.Offset += uint16(len(write.Data.Buffer))
		}
	})
}

// Handles lists the TPM's indices, keys and sessions.
func Handles(t testing.TB, p *swtpm.Process) (all []tpm2.TPMHandle) {
	t.Helper()
	connect(t, p, func(tpm transport.TPM) {
		for _, kind := range []tpm2.TPMHT{tpm2.TPMHTNVIndex, tpm2.TPMHTHMACSession, tpm2.TPMHTTransient, tpm2.TPMHTPersistent} {
			response, err := tpm2.GetCapability{Capability: tpm2.TPMCapHandles, Property: uint32(kind) << 24, PropertyCount: 254}.Execute(tpm)
			check(t, err)
			list, err := response.CapabilityData.Data.Handles()
			check(t, err)
			all = append(all, list.Handle...)
		}
	})
	return all
}

// connect holds swtpm's one connection only for as long as it is used.
func connect(t testing.TB, p *swtpm.Process, use func(transport.TPM)) {
	t.Helper()
	network, address, _ := strings.Cut(p.Address(), ":")
	conn, err := new(net.Dialer).DialContext(t.Context(), network, address)
	check(t, err)
	defer func() { _ = conn.Close() }()
	use(transport.FromReadWriter(conn))
}
