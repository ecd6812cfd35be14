package roster

import (
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/wormhole"
)

// Restart ends an epoch outside the log, when so many streams have gaps that
// nothing can be ordered. It needs every member's signature: with liars among a
// quorum, the one correct member that decided further could be left out.
type Restart struct {
	Epoch uint64
	// Instance is the epoch's last, and Checkpoint the log after it.
	Instance   uint64
	Checkpoint ledger.Checkpoint
	// Streams says which members start a new stream, and where.
	Streams []NewStream
}

// NewStream is the start of a member's next stream.
type NewStream struct {
	Member int
	Origin wormhole.Mark
}

// SignedRestart is a restart with the signatures that make it binding.
type SignedRestart struct {
	Restart
	Signatures Signatures
	// Waiver, if not nil, is the admins' signature in place of absent members.
	Waiver *Change
}

// Statement returns what a member signs.
func (s Restart) Statement(cluster [32]byte) []byte {
	w := statement("restart", cluster)
	s.Encode(&w)
	return w
}

// NewWaiver returns the admins' consent, yet to be signed, to a restart of an epoch
// without the absent members. Its serial must exceed that of any waiver that it is
// to replace.
func NewWaiver(epoch uint64, serial int, absent []int) *Change {
	return &Change{Op: Waive, Epoch: epoch, Stream: serial, Absent: absent}
}

// Serial orders the waivers of one epoch. A waiver names no stream, so the serial
// is kept in that field. The first release signs 0 there, and accepts any number.
func (c *Change) Serial() int { return c.Stream }

// Waived returns nil if the admins let an epoch's restart go ahead without some
// members. A quorum must remain, so that two waivers leave a signer in common.
func (r *Roster) Waived(c *Change, epoch uint64, verify Verify) error {
	if c.Op != Waive || c.Epoch != epoch {
		return fmt.Errorf("this is no waiver for the current epoch, which is %d", epoch)
	}
	if err := r.MayLack(c.Absent); err != nil {
		return err
	}
	return r.Approved(c, verify)
}

// MayLack returns nil if a restart can do without those members.
func (r *Roster) MayLack(absent []int) error {
	for i, member := range absent {
		if _, ok := r.Member(member); !ok || slices.Contains(absent[:i], member) {
			return fmt.Errorf("member %d is unknown or named twice", member)
		}
	}
	if f := consensus.Faults(len(r.Members)); len(absent) < 1 || len(absent) > f {
		return fmt.Errorf("a waiver for %d members, where this cluster can do without %d at most", len(absent), f)
	}
	return nil
}

// Binds reports whether every member has signed the restart or is waived.
func (r *Roster) Binds(s SignedRestart, verify Verify) bool {
	if s.Waiver != nil && r.Waived(s.Waiver, s.Epoch, verify) != nil {
		return false
	}
	statement := s.Statement(r.Cluster)
	for _, m := range r.Members {
		waived := s.Waiver != nil && slices.Contains(s.Waiver.Absent, m.Number)
		if !waived && !check(m.Key, statement, s.Signatures[m.Number], verify) {
			return false
		}
	}
	return true
}

// Encode writes the restart.
func (s Restart) Encode(w *codec.Writer) {
	w.Uint(s.Epoch)
	w.Uint(s.Instance)
	w.Uint(s.Checkpoint.Size)
	w.Fixed(s.Checkpoint.Root[:])
	w.Int(len(s.Streams))
	for _, stream := range s.Streams {
		w.Int(stream.Member)
		EncodeMark(w, stream.Origin)
	}
}

// DecodeRestart reads what Encode wrote.
func DecodeRestart(r *codec.Reader) Restart {
	s := Restart{Epoch: r.Uint(), Instance: r.Uint(), Checkpoint: ledger.Checkpoint{Size: r.Uint()}}
	r.Fixed(s.Checkpoint.Root[:])
	for range r.Count(limit.Members) {
		s.Streams = append(s.Streams, NewStream{Member: r.Number(), Origin: DecodeMark(r)})
	}
	return s
}

// Bytes encodes the restart with its signatures, which may be incomplete.
func (s SignedRestart) Bytes() []byte {
	var w codec.Writer
	w.Uint(formatVersion)
	s.Encode(&w)
	s.Signatures.Encode(&w)
	w.Bool(s.Waiver != nil)
	if s.Waiver != nil {
		w.Bytes(s.Waiver.Bytes())
	}
	return w
}

// ParseSignedRestart decodes what Bytes wrote, and checks no signature.
func ParseSignedRestart(b []byte) (SignedRestart, error) {
	r := codec.NewReader(b)
	r.Version(formatVersion)
	s := SignedRestart{Restart: DecodeRestart(r), Signatures: DecodeSignatures(r)}
	if r.Bool() {
		var err error
		if s.Waiver, err = ParseChange(r.Bytes(limit.MessageSize)); err != nil {
			r.Fail(err)
		}
	}
	if err := r.Close(); err != nil {
		return SignedRestart{}, fmt.Errorf("not a restart record: %w", err)
	}
	return s, nil
}
