// Package enrol forms a cluster from separate hosts by passing files around. No
// private key leaves its host.
//
// A host writes a member file. The organiser adds a challenge to it, the host
// replaces that with its TPM's answer, and the organiser admits the member.
package enrol

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/wormhole"
)

// Version 2 adds intermediates and a template. A file that has neither is written
// as version 1, which an organiser on the first release can read.
const (
	plainVersion   = 1
	chainedVersion = 2
)

const maxAddresses = 16

// File is a member file at any stage of its round trip. It holds nothing private.
type File struct {
	Version   int                 `json:"version"`
	Member    int                 `json:"member"`
	Key       string              `json:"key"`
	Addresses []string            `json:"addresses"`
	Wormhole  wormholeid.Identity `json:"wormhole"`
	// The TPM's endorsement key, as its modulus, and its maker's certificate.
	EndorsementKey         []byte `json:"endorsement_key,omitempty"`
	EndorsementCertificate []byte `json:"endorsement_certificate,omitempty"`
	// Intermediates lead from that certificate towards its maker's root. They are not trusted.
	Intermediates [][]byte `json:"endorsement_intermediates,omitempty"`
	// Template is set only if a challenge needs it: see tpm.Endorsement.
	Template []byte `json:"endorsement_template,omitempty"`

	// The node key and the wormhole's key each sign all of the above, so neither
	// can be enrolled with another host's.
	Signature []byte `json:"signature"`
	Standing  []byte `json:"standing,omitempty"`

	Challenge []byte `json:"challenge,omitempty"`
	Answer    []byte `json:"answer,omitempty"`
}

// Load reads a member file, and checks it as far as it can be checked alone.
func Load(path string) (File, error) {
	text, err := config.ReadText(path)
	if err != nil {
		return File{}, err
	}
	f, err := parse(text)
	if err != nil {
		return File{}, fmt.Errorf("%s: %w", path, err)
	}
	return f, nil
}

func parse(text string) (File, error) {
	// A later version has unknown fields, and the version is the better thing to report.
	var header struct{ Version int }
	err := json.Unmarshal([]byte(text), &header)
	if err == nil && header.Version > chainedVersion {
		return File{}, fmt.Errorf("the member file has version %d, and this release reads up to %d; upgrade Pawl here", header.Version, chainedVersion)
	}
	var f File
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&f); err != nil {
		return File{}, fmt.Errorf(`not a member file (%w); use one that "pawl enrol" wrote`, err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return File{}, errors.New("something follows the member file; keep one member to a file")
	}
	_, err = f.member()
	return f, err
}

// Bytes encodes the file as JSON.
func (f File) Bytes() []byte {
	b, _ := json.MarshalIndent(f, "", "  ") // it holds only numbers, text and bytes
	return append(b, '\n')
}

// member returns the member that the file claims to be, if its node key signed that.
func (f File) member() (cluster.Member, error) {
	if f.Version != f.version() {
		return cluster.Member{}, fmt.Errorf("the member file has version %d, where its fields call for %d; copy it again", f.Version, f.version())
	}
	if err := f.checkSizes(); err != nil {
		return cluster.Member{}, err
	}
	key, err := cluster.ParsePublicKey(f.Key)
	if err != nil {
		return cluster.Member{}, err
	}
	if claim := f.claim(); !ed25519.Verify(key, claim[:], f.Signature) {
		return cluster.Member{}, errors.New("the member file was changed after its host signed it; copy it again")
	}
	addresses, err := checkPlace(f.Member, f.Addresses)
	if err != nil {
		return cluster.Member{}, err
	}
	if err := wormholes.CheckIdentity(f.Wormhole); err != nil {
		return cluster.Member{}, err
	}
	return cluster.NewMember(f.Member, key, addresses, f.Wormhole)
}

// version returns the lowest version that has room for the file's fields.
func (f File) version() int {
	if len(f.Intermediates) > 0 || len(f.Template) > 0 {
		return chainedVersion
	}
	return plainVersion
}

func checkPlace(member int, addresses []string) ([]ma.Multiaddr, error) {
	if member < 1 || member > math.MaxInt32 {
		return nil, fmt.Errorf("%d is not a member's number; take the one that the organiser gave this host, from 1", member)
	}
	if len(addresses) == 0 || len(addresses) > maxAddresses {
		return nil, fmt.Errorf("a member cannot have %d addresses; give 1 to %d", len(addresses), maxAddresses)
	}
	parsed := make([]ma.Multiaddr, len(addresses))
	for i, text := range addresses {
		var err error
		parsed[i], err = config.ParseAddress(text)
		if err != nil {
			return nil, err
		}
		if manet.IsIPUnspecified(parsed[i]) {
			return nil, fmt.Errorf("nobody can dial %s; give the member's own address", text)
		}
	}
	return parsed, nil
}

// claim hashes all that the host asserts.
func (f File) claim() wormhole.Digest {
	fields := []string{
		fmt.Sprint("pawl member file ", f.version()), fmt.Sprint(f.Member), f.Key, string(f.Wormhole.Kind), string(f.Wormhole.Bytes),
		string(f.EndorsementKey), string(f.EndorsementCertificate),
	}
	if f.version() == chainedVersion {
		fields = append(fields, string(f.Template), fmt.Sprint(len(f.Intermediates)))
		for _, certificate := range f.Intermediates {
			fields = append(fields, string(certificate))
		}
	}
	var b []byte
	for _, field := range append(fields, f.Addresses...) {
		b = append(binary.BigEndian.AppendUint32(b, uint32(len(field))), field...)
	}
	return sha256.Sum256(b)
}
