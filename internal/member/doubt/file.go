package doubt

import (
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

const (
	// File names the twin file that holds Stored in a data folder.
	File        = "doubt"
	fileVersion = 1
)

// Stored is the part of the machine that must survive a crash. Without it a wrong
// folder would pass at its second start, or after a power cut. The zero value is that
// of a folder of the first release.
type Stored struct {
	Cause Cause
	// Pinned is set if Trace counts, in place of the end of the own stream.
	Pinned bool
	Trace  Trace
}

// FirstStart returns the record for the empty folder of a member that has never run.
// origin is its wormhole's counter at enrolment.
func FirstStart(origin uint64) Stored { return Stored{Pinned: true, Trace: Trace{Counter: origin}} }

// MarkNew leaves the first record in a folder that holds no store yet. It comes before the
// store, so a store without a record is one of the first release. unused is the wormhole's
// counter at enrolment if no member has ever started with it, and otherwise nil.
func MarkNew(folder vfs.FS, unused *uint64) (err error) {
	lock, err := folder.Lock()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	fresh, err := store.IsFresh(folder)
	if err != nil || !fresh {
		return err
	}
	stored := Stored{Cause: New}
	if unused != nil {
		stored = FirstStart(*unused)
	}
	return twin.Write(folder, File, stored.Encode())
}

// ErrNotNew reports a folder for which a first start explains nothing.
var ErrNotNew = errors.New("the data folder is not in doubt for being new")

// DeclareFirstStart takes an operator's word that a stopped member had never run
// before it got this folder. The next start still compares the wormhole with origin.
func DeclareFirstStart(folder vfs.FS, origin uint64) (err error) {
	lock, err := folder.Lock()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	var stored Stored
	content, _, err := twin.Read(folder, File) // The write mends a flaw.
	if content != nil {
		stored, err = Decode(content)
	}
	if err != nil {
		return err
	}
	if stored.Cause != New {
		return ErrNotNew
	}
	return twin.Write(folder, File, FirstStart(origin).Encode())
}

// Encode returns the file's content.
func (s Stored) Encode() []byte {
	var w codec.Writer
	w.Uint(fileVersion)
	w.Int(int(s.Cause))
	w.Bool(s.Pinned)
	w.Uint(s.Trace.Counter)
	w.Bool(s.Trace.Drafted)
	return w
}

// Decode reads what Encode wrote.
func Decode(content []byte) (Stored, error) {
	r := codec.NewReader(content)
	r.Version(fileVersion)
	s := Stored{Cause: Cause(r.Int(int(Old))), Pinned: r.Bool(), Trace: Trace{Counter: r.Uint(), Drafted: r.Bool()}}
	if err := r.Close(); err != nil {
		return Stored{}, fmt.Errorf("read the file %s: %w", File, err)
	}
	return s, nil
}
