package enrol

import (
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strconv"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// The files of a host's folder.
const (
	MemberFile  = "member.json"
	NodeFile    = "node.yaml"
	ClusterFile = "cluster.yaml"
	keyFile     = "node.key"
	wormholeDir = "wormhole"
)

// Host describes a new member.
type Host struct {
	// Dir is the node's folder, which must be new or empty.
	Dir       string
	Member    int
	Addresses []string
	// Wormhole needs no Dir, and its paths must be absolute.
	Wormhole wormholes.Settings
	Journal  wormholes.Journal
	// Certificates replace the endorsement certificate that the TPM stores. One must
	// be for its key, and the others may be that one's issuers.
	Certificates []*x509.Certificate
	// Unattested leaves out the certificate that the TPM stores, and does not check it.
	Unattested bool
	// NoIntermediates leaves out the certificate's issuers, which the organiser must
	// then have. The first release reads no member file that holds them.
	NoIntermediates bool
}

// Check finds the mistakes that need no disk or TPM to find.
func (h Host) Check() error {
	_, err := checkPlace(h.Member, h.Addresses)
	if len(h.Certificates) > 0 && h.Wormhole.Soft() {
		err = errors.Join(err, errors.New("a soft wormhole has no endorsement certificate; leave it out, or name a TPM"))
	}
	if len(h.Certificates) > 0 && h.Unattested {
		err = errors.Join(err, errors.New("an unattested member has no endorsement certificate; leave out one or the other"))
	}
	return errors.Join(err, wormholes.CheckAddress(h.Wormhole.Address), wormholes.CheckRate(h.Wormhole.MaxRate))
}

// Create makes a node key, a wormhole, the node's settings and the member file.
// If it fails it leaves nothing in the folder or the TPM.
func Create(ctx context.Context, h Host) (File, error) {
	if err := h.Check(); err != nil {
		return File{}, err
	}
	if entries, err := os.ReadDir(h.Dir); len(entries) > 0 {
		return File{}, fmt.Errorf("%s is not empty; name a new folder, because enrolment never overwrites keys or data", h.Dir)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return File{}, fmt.Errorf("%w; name a new folder", err)
	}
	f, err := h.endorsed(ctx)
	if err != nil {
		return File{}, err
	}
	if err := os.MkdirAll(h.Dir, 0o700); err != nil {
		return File{}, err
	}
	// Writing the key claims the folder against a second Create.
	key := cluster.NewKey()
	if err := cluster.SaveKey(filepath.Join(h.Dir, keyFile), key); err != nil {
		return File{}, err
	}
	h.Wormhole.Dir = filepath.Join(h.Dir, wormholeDir)
	identity, err := wormholes.Provision(ctx, h.Wormhole, h.Journal)
	if err != nil {
		return File{}, errors.Join(err, h.emptyFolder())
	}
	f, err = h.write(ctx, f, key, identity)
	if err != nil {
		if stuck := wormholes.Remove(context.WithoutCancel(ctx), h.Wormhole); stuck != nil {
			return File{}, errors.Join(err, fmt.Errorf(`the wormhole in %s is left; free it with "pawl wormhole remove": %w`, h.Wormhole.Dir, stuck))
		}
		return File{}, errors.Join(err, h.emptyFolder())
	}
	return f, nil
}

func (h Host) emptyFolder() (err error) {
	for _, name := range []string{NodeFile, wormholeDir, keyFile} {
		err = errors.Join(err, os.RemoveAll(filepath.Join(h.Dir, name)))
	}
	return err
}

// write completes the member file, and saves it with the node's settings.
func (h Host) write(ctx context.Context, f File, key ed25519.PrivateKey, identity wormholeid.Identity) (File, error) {
	f.Version, f.Member, f.Addresses = f.version(), h.Member, h.Addresses
	f.Key, f.Wormhole = cluster.PeerID(cluster.PublicKey(key)).String(), identity
	if identity.Kind == wormholeid.TPM {
		if err := withTPM(ctx, h.Wormhole, func(w *tpm.Wormhole) error { return f.attest(ctx, w) }); err != nil {
			return File{}, err
		}
	}
	f.sign(key)
	if err := config.CreateFile(filepath.Join(h.Dir, NodeFile), h.nodeFile(), 0o644); err != nil {
		return File{}, err
	}
	return f, config.CreateFile(filepath.Join(h.Dir, MemberFile), f.Bytes(), 0o644)
}

func (f *File) attest(ctx context.Context, w *tpm.Wormhole) (err error) {
	f.Standing, err = w.Standing(ctx, f.claim())
	return err
}

func (f *File) sign(key ed25519.PrivateKey) {
	claim := f.claim()
	f.Signature = ed25519.Sign(key, claim[:])
}

// nodeFile leaves out the owner password, which a running node has no use for.
func (h Host) nodeFile() []byte {
	b := fmt.Appendf(nil, `# One Pawl node. Paths are relative to this file. "pawl run --help" lists the
# other settings.
version: 1
member: %d
cluster: %s
key: %s
data: data

# Where metrics and health checks are served, or off.
monitor: %q

wormhole:
  address: %q
  dir: %s
  # The most signatures a second. 0 sets no cap.
  max_rate: %v
`, h.Member, ClusterFile, keyFile, h.monitor(), h.Wormhole.Address, wormholeDir, h.Wormhole.MaxRate)
	if file := h.Wormhole.EndorsementPasswordFile; file != "" {
		b = fmt.Appendf(b, "  endorsement_password_file: %q\n", file)
	}
	return b
}

// monitor follows the member's own port, so that nodes can share a host.
func (h Host) monitor() string {
	for _, text := range h.Addresses {
		address, _ := config.ParseAddress(text) // Check has passed it.
		for _, part := range address {
			if code := part.Code(); code == ma.P_TCP || code == ma.P_UDP {
				if port, _ := strconv.Atoi(part.Value()); port+setup.MonitorOffset <= math.MaxUint16 {
					return fmt.Sprint("127.0.0.1:", port+setup.MonitorOffset)
				}
			}
		}
	}
	return "off"
}

// Answer replaces the file's challenge with the answer of this host's TPM.
func Answer(ctx context.Context, settings wormholes.Settings, f File) (File, error) {
	if f.Challenge == nil {
		return File{}, errors.New(`this member file holds no challenge; use the one that "pawl enrol challenge" wrote`)
	}
	if settings.Soft() {
		return File{}, errors.New("a soft wormhole cannot answer a challenge; the organiser must admit it as unattested")
	}
	err := withTPM(ctx, settings, func(w *tpm.Wormhole) (err error) {
		if !f.Wormhole.Equal(wormholeid.Identity{Kind: wormholeid.TPM, Bytes: w.Identity().Bytes()}) {
			return fmt.Errorf("this challenge is for the wormhole of member %d, which is not this one; ask the organiser for this host's", f.Member)
		}
		f.Answer, err = w.Answer(ctx, f.Challenge)
		return err
	})
	if err != nil {
		return File{}, err
	}
	f.Challenge = nil
	return f, nil
}

func withTPM(ctx context.Context, settings wormholes.Settings, use func(*tpm.Wormhole) error) error {
	config, err := settings.TPM()
	if err != nil {
		return err
	}
	w, err := tpm.Open(ctx, config, settings.Dir)
	if err != nil {
		return err
	}
	return errors.Join(use(w), w.Close())
}
