// Package statefile keeps the private folder of a wormhole: one file of secrets
// that is written once, and a lock that admits one process.
package statefile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
	"github.com/google/renameio/v2"

	"github.com/pawl-bft/pawl/wormhole"
)

const (
	stateName = "wormhole.json"
	lockName  = "wormhole.lock"
	version   = 1
	maxSize   = 1 << 16
)

// State is what a backend must remember to use its wormhole.
type State struct {
	Version  int    `json:"version"`
	Backend  string `json:"backend"`
	Identity []byte `json:"identity"`
	Secret   []byte `json:"secret"`
}

// Folder is a locked folder.
type Folder struct {
	dir  string
	lock *flock.Flock
}

// Create makes and locks a folder for a new wormhole. It refuses one that holds
// a wormhole already, with an error that wraps fs.ErrExist.
func Create(dir string) (*Folder, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("create the wormhole's folder: %w", err)
	}
	f, err := lock(dir)
	if err != nil {
		return nil, err
	}
	if _, err = os.Lstat(f.Path(stateName)); errors.Is(err, fs.ErrNotExist) {
		return f, nil
	}
	if err == nil {
		err = fmt.Errorf("%q holds a wormhole (%w); choose another folder, or remove that wormhole first", dir, fs.ErrExist)
	}
	return nil, errors.Join(err, f.Close())
}

// Open locks the folder of an existing wormhole of the given backend.
func Open(dir, backend string) (*Folder, State, error) {
	// A look before locking leaves no lock file in a mistyped folder.
	if _, err := read(dir, backend); err != nil {
		return nil, State{}, err
	}
	f, err := lock(dir)
	if err != nil {
		return nil, State{}, err
	}
	state, err := read(dir, backend)
	if err != nil {
		return nil, State{}, errors.Join(err, f.Close())
	}
	return f, state, nil
}

func read(dir, backend string) (State, error) {
	path := filepath.Join(dir, stateName)
	file, err := os.Open(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return State{}, fmt.Errorf("%w: %w; check the wormhole's folder, or provision one", wormhole.ErrNotEnrolled, err)
	case errors.Is(err, fs.ErrPermission):
		return State{}, fmt.Errorf("%w: %w; run as the user who provisioned it", wormhole.ErrDenied, err)
	case err != nil:
		return State{}, err
	}
	defer func() { _ = file.Close() }()
	b, err := io.ReadAll(io.LimitReader(file, maxSize))
	if err != nil {
		return State{}, err
	}
	state, err := parse(b, backend)
	if err != nil {
		return State{}, fmt.Errorf("%w: %q %w", wormhole.ErrNotEnrolled, path, err)
	}
	return state, nil
}

func parse(b []byte, backend string) (State, error) {
	var s State
	if err := json.Unmarshal(b, &s); err != nil {
		return State{}, fmt.Errorf("is damaged (%w); restore it from a backup", err)
	}
	if s.Version != version {
		return State{}, fmt.Errorf("has version %d, not %d; use the release that wrote it", s.Version, version)
	}
	if s.Backend != backend {
		return State{}, fmt.Errorf("is for a %q wormhole, not a %q one; check the wormhole's address", s.Backend, backend)
	}
	return s, nil
}

func lock(dir string) (*Folder, error) {
	l := flock.New(filepath.Join(dir, lockName), flock.SetPermissions(0o600))
	switch ok, err := l.TryLock(); {
	case err != nil:
		return nil, fmt.Errorf("lock the wormhole's folder: %w", err)
	case !ok:
		return nil, fmt.Errorf("%w: %q is locked; stop the node or service that uses it", wormhole.ErrBusy, dir)
	}
	return &Folder{dir: dir, lock: l}, nil
}

// Path returns the path of one of the backend's own files.
func (f *Folder) Path(name string) string { return filepath.Join(f.dir, name) }

// Commit makes the state durable. From then on the wormhole exists.
func (f *Folder) Commit(backend string, identity, secret []byte) error {
	b, err := json.MarshalIndent(State{Version: version, Backend: backend, Identity: identity, Secret: secret}, "", "  ")
	if err != nil {
		return err
	}
	if err := renameio.WriteFile(f.Path(stateName), append(b, '\n'), 0o600, renameio.WithTempDir(f.dir)); err != nil {
		return fmt.Errorf("write the wormhole's state: %w", err)
	}
	if err := errors.Join(syncDir(f.dir), syncDir(filepath.Dir(f.dir))); err != nil {
		return errors.Join(fmt.Errorf("sync the wormhole's folder: %w", err), os.Remove(f.Path(stateName)))
	}
	return nil
}

// Write makes one of the backend's own files durable.
func (f *Folder) Write(name string, content []byte) error {
	if err := renameio.WriteFile(f.Path(name), content, 0o600, renameio.WithTempDir(f.dir)); err != nil {
		return fmt.Errorf("write in the wormhole's folder: %w", err)
	}
	return errors.Join(syncDir(f.dir), syncDir(filepath.Dir(f.dir)))
}

// Exists reports whether dir may hold a wormhole's state.
func Exists(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, stateName))
	return !errors.Is(err, fs.ErrNotExist)
}

// Erase deletes the state, the named files and the lock. Other files stay.
func (f *Folder) Erase(names ...string) error {
	for _, name := range append(append([]string{stateName}, names...), lockName) {
		if err := os.Remove(f.Path(name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// Close releases the lock.
func (f *Folder) Close() error { return f.lock.Close() }

func syncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
