package blocks

import (
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// EncodeAgreement writes a named agreement, which is kept beside the blocks because it
// leaves no entry in the log.
func EncodeAgreement(w *codec.Writer, a atomicbcast.Agreement) {
	w.Int(int(a.Protocol))
	w.String(a.Name)
	w.String(a.Decision)
}

// DecodeAgreement reads what EncodeAgreement wrote.
func DecodeAgreement(r *codec.Reader) (a atomicbcast.Agreement) {
	a.Protocol, a.Name, a.Decision = atomicbcast.Protocol(r.Int(int(atomicbcast.BO))), r.String(limit.NameSize), r.String(limit.ValueSize)
	r.Require(a.Protocol != 0 && a.Name != "", "an agreement lacks its protocol or its name")
	return a
}
