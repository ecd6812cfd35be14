package kv

import (
	"bytes"
	"reflect"
	"strconv"
	"testing"

	"github.com/pawl-bft/pawl/app"
)

func do(t *testing.T, s *Store, c Command) Result {
	t.Helper()
	result, err := ParseResult(s.Apply(app.Command{Data: c.Bytes()}))
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func snapshot(tb testing.TB, s *Store) []byte {
	tb.Helper()
	var b bytes.Buffer
	if err := s.Snapshot(&b); err != nil {
		tb.Fatal(err)
	}
	return b.Bytes()
}

func TestOperations(t *testing.T) {
	s, a, b := New(), []byte("a"), []byte("b")
	for i, step := range []struct {
		Command
		outcome Outcome
		value   string
	}{
		{Command{Operation: Get}, NotFound, ""},
		{Command{Operation: CompareAndSwap, Value: a}, NotFound, ""},
		{Command{Operation: Put}, Done, ""},
		{Command{Operation: Get}, Done, ""},
		{Command{Operation: CompareAndSwap, Value: a}, Done, ""},
		{Command{Operation: CompareAndSwap, Old: b, Value: b}, Mismatch, ""},
		{Command{Operation: 9}, Malformed, ""},
		{Command{Operation: Get}, Done, "a"},
		{Command{Operation: Delete}, Done, ""},
		{Command{Operation: Delete}, NotFound, ""},
	} {
		if got := do(t, s, step.Command); got.Outcome != step.outcome || string(got.Value) != step.value {
			t.Fatalf("step %d: got %v", i, got)
		}
	}
	if s.used != 0 {
		t.Errorf("an empty store uses %d bytes", s.used)
	}
}

func TestAFullStoreTakesOnlyWhatFits(t *testing.T) {
	s := New()
	s.used = Capacity - weight(1, 10)
	for _, step := range []struct {
		key  string
		size int
		want Outcome
	}{{"a", 11, Full}, {"a", 10, Done}, {"b", 0, Full}, {"a", 10, Done}, {"a", 11, Full}} {
		if got := do(t, s, Command{Operation: Put, Key: step.key, Value: make([]byte, step.size)}); got.Outcome != step.want {
			t.Fatalf("%v: got %v", step, got)
		}
	}
	// Clients are told to delete keys.
	do(t, s, Command{Operation: Delete, Key: "a"})
	if got := do(t, s, Command{Operation: Put, Key: "b", Value: make([]byte, 10)}); got.Outcome != Done {
		t.Errorf("after a deletion: got %v", got)
	}
}

func TestEqualStatesGiveEqualSnapshots(t *testing.T) {
	up, down := New(), New()
	for i := range 50 {
		do(t, up, Command{Operation: Put, Key: strconv.Itoa(i), Value: []byte{byte(i)}})
		do(t, down, Command{Operation: Put, Key: strconv.Itoa(49 - i), Value: []byte{byte(49 - i)}})
	}
	whole := snapshot(t, up)
	if !bytes.Equal(whole, snapshot(t, down)) {
		t.Fatal("the snapshots differ")
	}
	for size := range whole {
		if down.Restore(bytes.NewReader(whole[:size])) == nil || !reflect.DeepEqual(up, down) {
			t.Fatalf("a snapshot cut to %d bytes was taken", size)
		}
	}
}

func FuzzApply(f *testing.F) {
	f.Add(Command{Operation: Put, Key: "k", Value: []byte("v")}.Bytes(), Command{Operation: CompareAndSwap, Key: "k", Old: []byte("v")}.Bytes())
	f.Fuzz(func(t *testing.T, first, second []byte) {
		s, restored := New(), New()
		for _, data := range [][]byte{first, second} {
			_, _ = ParseResult(data)
			if _, err := ParseResult(s.Apply(app.Command{Data: data})); err != nil {
				t.Fatal(err)
			}
		}
		if err := restored.Restore(bytes.NewReader(snapshot(t, s))); err != nil || !reflect.DeepEqual(s, restored) {
			t.Fatalf("the restored store differs: %v", err)
		}
	})
}

func FuzzRestore(f *testing.F) {
	f.Add(snapshot(f, &Store{pairs: map[string]string{"": "x", "k": ""}}))
	f.Fuzz(func(t *testing.T, b []byte) {
		s, again := New(), New()
		_ = s.Restore(bytes.NewReader(b))
		if err := again.Restore(bytes.NewReader(snapshot(t, s))); err != nil || !reflect.DeepEqual(s, again) {
			t.Fatalf("the restored store differs: %v", err)
		}
	})
}
