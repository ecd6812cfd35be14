package feature

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

var badNames = []string{"", "Upper", "1st", "-flag", "a b", "a,b", "a\n", "\x1b[2J", "é", "a\xff", strings.Repeat("a", MaxName+1)}

func tooMany() (names []string) {
	for i := range MaxCount + 1 {
		names = append(names, fmt.Sprint("f", i))
	}
	return names
}

func TestNamesAreChecked(t *testing.T) {
	for _, name := range slices.Concat(badNames, []string{None, reserved + "mine"}) {
		if _, err := NewProgram([]string{name}); err == nil {
			t.Errorf("an application may declare %q", name)
		}
	}
	if _, err := NewProgram(tooMany()); err == nil {
		t.Error("an application may declare more than the limit")
	}
	for _, name := range builtIn {
		if !valid(name) || !strings.HasPrefix(name, reserved) {
			t.Errorf("%q is no name for a built-in feature", name)
		}
	}
}

func TestSiftBoundsWhatPeersSay(t *testing.T) {
	if got := Sift(slices.Concat([]string{"b", "a", "b"}, badNames)); !slices.Equal(got, Set{"a", "b"}) {
		t.Errorf("kept %q", []string(got))
	}
	if got := Sift(tooMany()); len(got) != MaxCount {
		t.Errorf("kept %d", len(got))
	}
}

func TestASetHasOneEncoding(t *testing.T) {
	decode := func(s Set) (Set, error) {
		var w codec.Writer
		s.Encode(&w)
		r := codec.NewReader(w)
		decoded := Decode(r)
		return decoded, r.Close()
	}
	if got, err := decode(Set{"a", "b.2"}); err != nil || !slices.Equal(got, Set{"a", "b.2"}) {
		t.Errorf("decoded %v, %v", got, err)
	}
	bad := []Set{{"b", "a"}, {"a", "a"}, Set(nil).With(tooMany())}
	for _, name := range badNames {
		bad = append(bad, Set{name})
	}
	for _, s := range bad {
		if _, err := decode(s); err == nil {
			t.Errorf("decoded %q", []string(s))
		}
	}
}

func TestLaterBuildsRecogniseTheFoundingFeatures(t *testing.T) {
	made := Program{builtIn: []string{"pawl.z"}, application: []string{"y"}}
	seed := NewSeed(made.Supported())
	later := Program{builtIn: []string{"pawl.z", "pawl.a"}, application: []string{"y", "b"}}
	for _, p := range []Program{made, later} {
		if got := require.Value(p.Founding(seed)); !slices.Equal(got, Set{"pawl.z", "y"}) {
			t.Errorf("%v finds %v", p, got)
		}
	}
	for _, p := range []Program{{}, {builtIn: made.builtIn}, {application: made.application}} {
		if _, err := p.Founding(seed); !errors.Is(err, ErrLacking) {
			t.Errorf("%v: %v", p, err)
		}
	}
	if got := require.Value(later.Founding(NewSeed(nil))); len(got) > 0 {
		t.Errorf("a cluster that was made without features has %v", got)
	}
	if NewSeed(made.Supported()) == seed {
		t.Error("two clusters have one seed")
	}
}

func TestNewClustersStartWithAllOfPawlsFeatures(t *testing.T) {
	defer func(list []string) { builtIn = list }(builtIn)
	builtIn = []string{"pawl.a"}
	for names, want := range map[string]Set{"": {"pawl.a"}, "z b": {"b", "pawl.a", "z"}, None: nil} {
		if got := require.Value(ForNewCluster(strings.Fields(names))); !slices.Equal(got, want) {
			t.Errorf("for %q: %v, want %v", names, got, want)
		}
	}
}

// Cluster files hold this form, so it can never change.
func TestStoredSeed(t *testing.T) {
	seed := [32]byte([]byte("sixteen bytes...pawl+ft1\xb6\x65\x2e\x5e\x89\x33\x52\x25"))
	if got := require.Value(Program{application: []string{"count"}}.Founding(seed)); !slices.Equal(got, Set{"count"}) {
		t.Errorf("found %v", got)
	}
}
