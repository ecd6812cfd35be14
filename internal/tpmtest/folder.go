package tpmtest

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
	"github.com/google/renameio/v2"

	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// All that the test writes has a name of its own, so that it harms no folder that it
// is given by mistake.
const (
	addressName = "tpm-test-address"
	keptName    = "tpm-test-kept.json"
	keptVersion = 1
)

// DefaultDir returns a folder that outlives a reboot, and that the next test of this
// address by this user finds again. Without a home it is in the current folder.
func DefaultDir(address string) string {
	sum := sha256.Sum256([]byte(address))
	name := fmt.Sprintf("pawl-tpm-test-%x", sum[:4])
	if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, name)
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local", "state", name)
	}
	return name
}

// folder holds what leads to the test's wormholes, from before they exist until they
// are gone. It is locked.
type folder struct {
	dir, address string
	lock         *flock.Flock
}

func openFolder(dir, address string) (folder, error) {
	dir, err := filepath.Abs(dir)
	if err == nil {
		err = os.MkdirAll(dir, 0o700)
	}
	if err != nil {
		return folder{}, fmt.Errorf("make the test's folder: %w; name another with --state", err)
	}
	f := folder{dir, address, flock.New(dir, flock.SetFlag(os.O_RDONLY))}
	locked, err := f.lock.TryLock()
	if err != nil {
		return folder{}, fmt.Errorf("lock the test's folder: %w; name another with --state", err)
	}
	if !locked {
		return folder{}, fmt.Errorf("another test is using %q; wait for it to end", dir)
	}
	// In another TPM the wormholes would seem lost, and their files would be deleted.
	owner, err := os.ReadFile(f.path(addressName))
	if err == nil && string(owner) != address {
		return folder{}, errors.Join(fmt.Errorf("%q holds a test of the TPM at %q; give that address, or another --state", dir, owner), f.lock.Close())
	}
	return f, nil
}

func (f folder) path(name string) string { return filepath.Join(f.dir, name) }

func (f folder) wormhole(journal bool) string {
	if journal {
		return f.path("tpm-test-journal")
	}
	return f.path("tpm-test-counter")
}

func (f folder) close() error {
	_ = os.Remove(f.dir) // it stays unless it is empty
	return f.lock.Close()
}

// claim notes which TPM the folder is for.
func (f folder) claim() error { return f.write(addressName, []byte(f.address)) }

// write syncs, since a power cut is to follow.
func (f folder) write(name string, content []byte) error {
	if err := renameio.WriteFile(f.path(name), content, 0o600, renameio.WithTempDir(f.dir)); err != nil {
		return fmt.Errorf("write in the test's folder: %w; name another with --state", err)
	}
	// The folders above may be as new as this one.
	for dir := f.dir; ; dir = filepath.Dir(dir) {
		err := syncDir(dir)
		if err != nil && dir == f.dir {
			return err
		}
		if err != nil || dir == filepath.Dir(dir) {
			return nil
		}
	}
}

func syncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

func (f folder) writeKept(k kept) error {
	b, err := json.Marshal(k)
	if err != nil {
		return err
	}
	return f.write(keptName, b)
}

// readKept returns nil if no test waits for its second step.
func (f folder) readKept() (*kept, error) {
	b, err := os.ReadFile(f.path(keptName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var k kept
	if json.Unmarshal(b, &k) != nil || k.Version != keptVersion {
		return nil, fmt.Errorf("%q is damaged, or another release wrote it; give --clean, and begin again", f.path(keptName))
	}
	return &k, nil
}

func (f folder) forgetKept() error { return os.RemoveAll(f.path(keptName)) }

// clean removes the wormholes and the files, even if ctx has ended.
func (f folder) clean(ctx context.Context, config tpm.Config) error {
	if err := f.forgetKept(); err != nil {
		return err
	}
	for _, journal := range modes {
		dir := f.wormhole(journal)
		err := tpm.Remove(context.WithoutCancel(ctx), config, dir)
		// ErrNotEnrolled means that there is no such wormhole, on disk or in the TPM.
		if err != nil && !errors.Is(err, wormhole.ErrNotEnrolled) {
			return fmt.Errorf("the TPM may still hold the test's keys and indices: %w\nonce that is mended, run the test with --clean", err)
		}
		if err := os.RemoveAll(dir); err != nil {
			return err
		}
	}
	return os.RemoveAll(f.path(addressName))
}
