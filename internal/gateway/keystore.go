package gateway

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"go.etcd.io/bbolt"
	bbolterrors "go.etcd.io/bbolt/errors"

	"github.com/pawl-bft/pawl/internal/cluster/config"
)

const (
	stateFormat = "pawl gateway state 1"
	// recordOverhead stands for a record's keys in the two buckets.
	recordOverhead = 128
	// sweepLimit bounds the expired records that one write removes.
	sweepLimit = 256
	// lockWait lets a gateway start while its predecessor is still exiting.
	lockWait = time.Second
)

var (
	metaBucket = []byte("meta")
	// recordsBucket maps a key's hash to its record. Its sequence is the bytes in use.
	recordsBucket = []byte("records")
	// agesBucket has the creation time and the hash of each, so the oldest come first.
	agesBucket = []byte("ages")

	formatField, ownerField = []byte("format"), []byte("owner")

	errStateFull = errors.New("the state file is full")
)

// keyStore keeps records until they expire. When it is full it refuses new ones:
// to evict one early would let its retry be ordered twice.
type keyStore struct {
	db       *bbolt.DB
	lifetime time.Duration
	capacity uint64
	now      func() time.Time
}

// openKeyStore refuses a file that another owner, a cluster and key, has used.
func openKeyStore(path, owner string, lifetime time.Duration, capacity uint64) (*keyStore, error) {
	s := &keyStore{lifetime: lifetime, capacity: capacity, now: time.Now}
	err := survive(func() error { return s.open(path, owner) })
	if err == nil {
		return s, nil
	}
	if s.db != nil {
		_ = s.db.Close() // the first error says more
	}
	if errors.Is(err, bbolterrors.ErrTimeout) {
		err = errors.New("another gateway is using it")
	}
	return nil, fmt.Errorf("state file %s: %w; name another with --state", path, err)
}

func (s *keyStore) open(path, owner string) (err error) {
	dir := filepath.Dir(path)
	if err := makeDirs(dir); err != nil {
		return err
	}
	if s.db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: lockWait, FreelistType: bbolt.FreelistMapType}); err != nil {
		return err
	}
	if err := config.SyncDir(dir); err != nil {
		return err
	}
	return s.db.Update(func(tx *bbolt.Tx) error {
		if first, _ := tx.Cursor().First(); first == nil {
			return initialise(tx, owner)
		}
		switch meta := tx.Bucket(metaBucket); {
		case meta == nil || string(meta.Get(formatField)) != stateFormat:
			return fmt.Errorf("it is not in the format %q, which this release reads", stateFormat)
		case string(meta.Get(ownerField)) != owner:
			return errors.New("it belongs to another cluster or client key")
		}
		return nil
	})
}

// makeDirs is os.MkdirAll, but what it makes survives a power cut.
func makeDirs(dir string) error {
	parent := filepath.Dir(dir)
	if _, err := os.Stat(dir); !errors.Is(err, os.ErrNotExist) || parent == dir {
		return err
	}
	if err := makeDirs(parent); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return config.SyncDir(parent)
}

func initialise(tx *bbolt.Tx, owner string) error {
	for _, name := range [][]byte{metaBucket, recordsBucket, agesBucket} {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	meta := tx.Bucket(metaBucket)
	return errors.Join(meta.Put(formatField, []byte(stateFormat)), meta.Put(ownerField, []byte(owner)))
}

func (s *keyStore) close() error { return s.db.Close() }

func (s *keyStore) expired(created int64) bool {
	return s.now().Sub(time.Unix(0, created)) > s.lifetime
}

func (s *keyStore) get(id digest) (r record, found bool, err error) {
	err = survive(func() error {
		return s.db.View(func(tx *bbolt.Tx) (err error) {
			if b := tx.Bucket(recordsBucket).Get(id[:]); b != nil {
				r, err = parseRecord(b)
				found = err == nil && !s.expired(r.created)
			}
			return err
		})
	})
	return r, found, err
}

// put makes a record durable, in place of any that the key has.
func (s *keyStore) put(id digest, r record) error {
	encoded, full := r.bytes(), false
	err := survive(func() error {
		return s.db.Update(func(tx *bbolt.Tx) error {
			records, ages := tx.Bucket(recordsBucket), tx.Bucket(agesBucket)
			if err := s.sweep(records, ages); err != nil {
				return err
			}
			old := records.Get(id[:])
			used := records.Sequence() - weigh(old) + weigh(encoded)
			if full = used > s.capacity && len(encoded) > len(old); full {
				return nil // commit the sweep, so that the next one gets further
			}
			if previous, err := parseRecord(old); err == nil {
				if err := ages.Delete(ageKey(previous.created, id)); err != nil {
					return err
				}
			}
			return errors.Join(records.Put(id[:], encoded), ages.Put(ageKey(r.created, id), nil), records.SetSequence(used))
		})
	})
	if err == nil && full {
		return errStateFull
	}
	return err
}

func (s *keyStore) sweep(records, ages *bbolt.Bucket) error {
	for range sweepLimit {
		oldest, _ := ages.Cursor().First()
		if oldest == nil || !s.expired(int64(binary.BigEndian.Uint64(oldest))) {
			break
		}
		oldest = bytes.Clone(oldest)
		id := oldest[8:]
		used := records.Sequence() - weigh(records.Get(id))
		if err := errors.Join(records.Delete(id), ages.Delete(oldest), records.SetSequence(used)); err != nil {
			return err
		}
	}
	return nil
}

func ageKey(created int64, id digest) []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(created)), id[:]...)
}

func weigh(encoded []byte) uint64 {
	if encoded == nil {
		return 0
	}
	return uint64(len(encoded)) + recordOverhead
}

// survive turns into an error the panic or memory fault with which bbolt meets a
// damaged page.
func survive(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if reason := recover(); reason != nil {
			err = fmt.Errorf("it is damaged (%v)", reason)
		}
	}()
	return f()
}
