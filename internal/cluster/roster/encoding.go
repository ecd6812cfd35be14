package roster

import (
	"errors"
	"math"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/wormhole"
)

const (
	formatVersion = 1

	maxKind     = 32
	maxIdentity = 4 << 10
	maxAddress  = 512
)

// Encode writes the roster in its only encoding.
func (r *Roster) Encode(w *codec.Writer) {
	w.Uint(formatVersion)
	w.Fixed(r.Cluster[:])
	w.Uint(r.Version)
	w.Uint(r.From)
	w.Int(len(r.Members))
	for _, m := range r.Members {
		m.encode(w)
	}
	w.Int(r.Highest)
	r.Writers.encode(w)
	encodeOptional(w, r.Readers, (*Access).encode)
	r.Admins.encode(w)
	w.Int(len(r.Restarts))
	for _, restart := range r.Restarts {
		restart.Encode(w)
	}
}

// Decode reads what Encode wrote.
func Decode(r *codec.Reader) *Roster {
	var ro Roster
	r.Version(formatVersion)
	r.Fixed(ro.Cluster[:])
	ro.Version, ro.From = r.Uint(), r.Uint()
	last := 0
	for range r.Count(limit.Members) {
		m := decodeMember(r)
		if m.Number <= last {
			r.Fail(errors.New("members are repeated or out of order"))
		}
		ro.Members, last = append(ro.Members, m), m.Number
	}
	if last == 0 {
		r.Fail(errors.New("a roster without members"))
	}
	ro.Highest, ro.Writers, ro.Readers, ro.Admins = r.Number(), decodeAccess(r), decodeOptional(r, decodeAccess), decodeAdmins(r)
	for range r.Count(math.MaxInt) {
		if r.Remaining() == 0 {
			r.Fail(errors.New("the restarts are cut short"))
			break
		}
		ro.Restarts = append(ro.Restarts, DecodeRestart(r))
	}
	return &ro
}

func (m Member) encode(w *codec.Writer) {
	w.Int(m.Number)
	w.Fixed(m.Key[:])
	w.String(m.WormholeKind)
	w.Bytes(m.WormholeIdentity)
	w.Fixed(m.Endorsement[:])
	w.Int(len(m.Addresses))
	for _, address := range m.Addresses {
		w.String(address)
	}
	w.Bool(m.Attested)
}

func decodeMember(r *codec.Reader) Member {
	m := Member{Number: r.Number()}
	r.Fixed(m.Key[:])
	m.WormholeKind, m.WormholeIdentity = r.String(maxKind), slices.Clone(r.Bytes(maxIdentity))
	r.Fixed(m.Endorsement[:])
	for range r.Count(limit.Addresses) {
		m.Addresses = append(m.Addresses, r.String(maxAddress))
	}
	m.Attested = r.Bool()
	return m
}

func (a *Access) encode(w *codec.Writer) {
	w.Bool(a.All)
	encodeKeys(w, a.Keys)
}

func decodeAccess(r *codec.Reader) Access { return Access{All: r.Bool(), Keys: decodeKeys(r)} }

func (a *Admins) encode(w *codec.Writer) {
	encodeKeys(w, a.Keys)
	w.Int(a.Threshold)
}

func decodeAdmins(r *codec.Reader) Admins {
	return Admins{Keys: decodeKeys(r), Threshold: r.Int(limit.Keys)}
}

func encodeKeys(w *codec.Writer, keys []Key) {
	w.Int(len(keys))
	for _, key := range keys {
		w.Fixed(key[:])
	}
}

func decodeKeys(r *codec.Reader) []Key {
	var keys []Key
	for i := range r.Count(limit.Keys) {
		var key Key
		r.Fixed(key[:])
		if i > 0 && compareKeys(keys[i-1], key) >= 0 {
			r.Fail(errors.New("keys are repeated or out of order"))
			break
		}
		keys = append(keys, key)
	}
	return keys
}

type setting interface{ Access | Admins }

func encodeOptional[T setting](w *codec.Writer, v *T, encode func(*T, *codec.Writer)) {
	w.Bool(v != nil)
	if v != nil {
		encode(v, w)
	}
}

func decodeOptional[T setting](r *codec.Reader, decode func(*codec.Reader) T) *T {
	if !r.Bool() {
		return nil
	}
	return new(decode(r))
}

// EncodeMark writes a wormhole's mark.
func EncodeMark(w *codec.Writer, m wormhole.Mark) {
	w.Uint(m.ID)
	w.Fixed(m.Journal[:])
}

// DecodeMark reads what EncodeMark wrote.
func DecodeMark(r *codec.Reader) wormhole.Mark {
	m := wormhole.Mark{ID: r.Uint()}
	r.Fixed(m.Journal[:])
	return m
}
