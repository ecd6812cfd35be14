package divergence

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

const (
	// File holds the finding in a data folder, for as long as there is one.
	File        = "divergence"
	fileVersion = 1
)

// Kind is what has been proved. The package comment gives the evidence for each.
type Kind int

// The numbers are those of the file and of the report.
const (
	None     = Kind(wire.Report_FINDING_UNSPECIFIED)
	Outvoted = Kind(wire.Report_FINDING_OUTVOTED)
	Split    = Kind(wire.Report_FINDING_SPLIT)
	Diverged = Kind(wire.Report_FINDING_DIVERGED)
)

// String returns the word for a status or a metric, which is empty for None.
func (k Kind) String() string { return [...]string{"", "outvoted", "split", "diverged"}[k] }

// Finding is what a member has found out about its state.
type Finding struct {
	Kind Kind
	// Since is the instance of the own snapshot that was the newest then. The finding
	// lapses once n-f members sign that snapshot or a later one of this member's.
	Since uint64
	// Size is that of the log at a snapshot that differed.
	Size uint64
	// Rivals lists f+1 or more members that have signed one other snapshot, if any have.
	Rivals []int
	// Mend is set once the operator has asked for the state to be replaced.
	Mend bool
}

// Rivalled reports whether f+1 members have vouched for another state.
func (f Finding) Rivalled() bool { return len(f.Rivals) > 0 }

// SelfVouched reports whether f+1 members have vouched for this member's state as well.
// Its stored vouchers then do not show where the two states parted.
func (f Finding) SelfVouched() bool { return f.Kind == Split && f.Rivalled() }

// Wrong reports whether the state is known to be the wrong one, or has been given up.
// The member then vouches for no snapshot, and gives out no result.
//
// The other findings do not show who is wrong. The results may even be all alike, if only
// the snapshots' bytes differ, and a client takes none that f+1 members do not give.
func (f Finding) Wrong() bool { return f.Kind == Diverged || f.Mend }

// String says what was found, and what to do about it.
func (f Finding) String() string {
	const notDeterministic = "the application is not deterministic, or the members run different versions of it: "
	switch {
	case f.Mend:
		return "its state is being mended: it waits for a snapshot that the others agree on; " +
			"start them all, or else stop it and run `pawl mend --replay`"
	case f.Kind == Diverged:
		return fmt.Sprintf("this member's state has diverged: %s signed another at %d entries; "+
			"stop it, give it the same application as theirs, run `pawl mend`, and start it", naming(f.Rivals), f.Size)
	case f.SelfVouched():
		return fmt.Sprintf(notDeterministic+"%s signed another state at %d entries, and as many share this one; "+
			"correct it, and run `pawl mend` on one side only", naming(f.Rivals), f.Size)
	case f.Kind == Split:
		return fmt.Sprintf(notDeterministic+"no majority has one state at %d entries; correct it, and run `pawl mend` on each member in turn", f.Size)
	case f.Kind == Outvoted:
		return fmt.Sprintf("this member's state at %d entries is not that of the others, who have not been seen to agree: "+
			"either it has diverged, or the application is not deterministic; start and upgrade all members to learn which", f.Size)
	}
	return ""
}

// naming writes "member 2" or "members 1, 2". It names only a few, so that the advice
// after it fits into a status.
func naming(members []int) string {
	const most = 5
	if len(members) == 1 {
		return fmt.Sprint("member ", members[0])
	}
	var words []string
	for _, m := range members[:min(most, len(members))] {
		words = append(words, strconv.Itoa(m))
	}
	if len(members) > most {
		words = append(words, "and others")
	}
	return "members " + strings.Join(words, ", ")
}

// Save stores the finding durably, or removes the file if there is none.
func (f Finding) Save(folder vfs.FS) error {
	if f.Kind == None {
		if err := folder.Remove(File); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return folder.SyncDir()
	}
	var w codec.Writer
	w.Uint(fileVersion)
	w.Int(int(f.Kind))
	w.Uint(f.Since)
	w.Uint(f.Size)
	w.Int(len(f.Rivals))
	for _, member := range f.Rivals {
		w.Int(member)
	}
	w.Bool(f.Mend)
	return twin.Write(folder, File, w)
}

// Decode parses the file's content, which is nil if there is no file.
func Decode(content []byte) (f Finding, err error) {
	if content == nil {
		return f, nil
	}
	r := codec.NewReader(content)
	r.Version(fileVersion)
	f.Kind, f.Since, f.Size = Kind(r.Number()), r.Uint(), r.Uint()
	r.Require(None < f.Kind && f.Kind <= Diverged, "the finding is of no known kind")
	for range r.Count(limit.Members) {
		f.Rivals = append(f.Rivals, r.Number())
	}
	f.Mend = r.Bool()
	if err := r.Close(); err != nil {
		return Finding{}, fmt.Errorf("file %s: %w", File, err)
	}
	return f, nil
}

// RequestMend's errors.
var (
	ErrNoFinding   = errors.New("this member has not found its state to differ from the others'")
	ErrSelfVouched = errors.New("this member's own state has enough signatures too, so it cannot tell how far to go back")
)

// RequestMend has a stopped member replace its state at its next start. That happens once:
// if the application is still wrong, the member diverges again, and says so again.
//
// It takes the snapshot of its rivals, if it has any. With replay it forgets them, and goes
// back to the last own snapshot that was vouched for.
func RequestMend(folder vfs.FS, replay bool) (f Finding, err error) {
	lock, err := folder.Lock()
	if err != nil {
		return f, err
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	content, _, err := twin.Read(folder, File)
	if err != nil {
		return f, err
	}
	f, err = Decode(content)
	if err != nil {
		return f, err
	}
	if f.Kind == None {
		return f, ErrNoFinding
	}
	if replay && f.SelfVouched() {
		return f, ErrSelfVouched
	} else if replay {
		f.Rivals = nil
	}
	f.Mend = true
	return f, f.Save(folder)
}
