// Package feature names the behaviours that all members must take up at one index,
// and says which of them a program supports and a cluster starts with.
package feature

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/pawl-bft/pawl/internal/format/codec"
)

const (
	// MaxCount bounds the features of a program, and so those of a cluster.
	MaxCount = 64
	// MaxName bounds a name, in bytes.
	MaxName = 32
)

// A name is safe as it is in a terminal, a log, a flag and a metric's label.
var validName = regexp.MustCompile(`^[a-z][a-z0-9.-]*$`)

func valid(name string) bool { return len(name) <= MaxName && validName.MatchString(name) }

// Set holds valid names, sorted and without repeats. It is never changed in place.
type Set []string

// NewSet checks names that a person or an application has given.
func NewSet(names ...string) (Set, error) {
	for _, name := range names {
		if !valid(name) {
			return nil, fmt.Errorf("%.40q is not a feature's name: use up to %d of a-z, 0-9, '.' and '-', and begin with a letter", name, MaxName)
		}
	}
	s := Set(nil).With(names)
	if len(s) > MaxCount {
		return nil, fmt.Errorf("%d features, where the limit is %d", len(s), MaxCount)
	}
	return s, nil
}

// Sift keeps what is valid of names that came over the network.
func Sift(names []string) Set {
	first := slices.Clone(names[:min(len(names), MaxCount)])
	return Set(nil).With(slices.DeleteFunc(first, func(name string) bool { return !valid(name) }))
}

// Has reports whether the set holds a name.
func (s Set) Has(name string) bool { return slices.Contains(s, name) }

// With returns the union of two sets.
func (s Set) With(other Set) Set {
	union := slices.Concat(s, other)
	slices.Sort(union)
	return slices.Compact(union)
}

// Without returns the names that the other set lacks.
func (s Set) Without(other Set) Set { return slices.DeleteFunc(slices.Clone(s), other.Has) }

// String writes "feature a", "features a, b" or "no feature".
func (s Set) String() string {
	switch len(s) {
	case 0:
		return "no feature"
	case 1:
		return "feature " + s[0]
	}
	return "features " + strings.Join(s, ", ")
}

// Encode writes the set in its only encoding.
func (s Set) Encode(w *codec.Writer) {
	w.Int(len(s))
	for _, name := range s {
		w.String(name)
	}
}

// Decode reads what Encode wrote.
func Decode(r *codec.Reader) Set {
	var s Set
	last := ""
	for range r.Count(MaxCount) {
		name := r.String(MaxName)
		r.Require(valid(name) && name > last, "features are misspelt, repeated or out of order")
		s, last = append(s, name), name
	}
	return s
}
