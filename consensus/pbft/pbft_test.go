package pbft_test

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/consensus/pbft"
	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
	"github.com/pawl-bft/pawl/internal/kv"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/machine"
)

// number signs with the party's number, so that a fuzzer can forge anything.
type number byte

func (n number) Sign([]byte) []byte { return []byte{byte(n)} }

func (number) Verify(party int, _, signature []byte) bool {
	return bytes.Equal(signature, []byte{byte(party)})
}

func config(self int) pbft.Config {
	return pbft.Config{Name: "test", Self: self, Replicas: 4, Faults: 1, Clients: []string{"client"}, Keys: number(self), Interval: 1}
}

func TestBadConfigNamesTheFix(t *testing.T) {
	for want, spoil := range map[string]func(*pbft.Config){
		"needs 3f+1 = 4":      func(c *pbft.Config) { c.Replicas = 3 },
		"needs 3f+1 = 7":      func(c *pbft.Config) { c.Replicas, c.Faults = 6, 2 },
		"give 1 to 32":        func(c *pbft.Config) { c.Interval = 33 },
		"set Name and Keys":   func(c *pbft.Config) { c.Keys = nil },
		"check Self and Keys": func(c *pbft.Config) { c.Self = 2 },
		"is no replica":       func(c *pbft.Config) { *c = config(5) },
	} {
		cfg := config(1)
		spoil(&cfg)
		if _, err := pbft.NewReplica(cfg, kv.New()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// constant answers with its result, and has its state for a snapshot.
type constant struct{ result, state []byte }

func (c constant) Apply(app.Command) []byte { return c.result }
func (c constant) Restore(io.Reader) error  { return nil }

func (c constant) Snapshot(w io.Writer) error {
	_, err := w.Write(c.state)
	return err
}

// runOne runs an operation on four replicas, with no time passing.
func runOne(t testing.TB, application func(replica int) app.Application) (results []pbft.Result, sent [][]byte, failures map[int]error) {
	var parties []machine.Machine[pbft.Result]
	for self := 1; self <= 4; self++ {
		r, err := pbft.NewReplica(config(self), application(self))
		require.NoError(t, err)
		parties = append(parties, r)
	}
	client, err := pbft.NewClient(config(5))
	require.NoError(t, err)
	require.NoError(t, client.Invoke([]byte("operation")))
	if err := client.Invoke(nil); !errors.Is(err, pbft.ErrBusy) {
		t.Errorf("a second operation gave %v", err)
	}
	parties, failures = append(parties, client), map[int]error{}
	for before := -1; before < len(sent); {
		before = len(sent)
		for i, p := range parties {
			e, err := p.Step(time.Unix(1, 0))
			results = append(results, e.Outputs...)
			if err != nil {
				failures[i+1] = err
			}
			for _, s := range e.Sends {
				sent = append(sent, s.Message)
				require.NoError(t, parties[s.To-1].Receive(i+1, s.Message))
			}
		}
	}
	return results, sent, failures
}

func TestLongResultIsWithheld(t *testing.T) {
	results, _, _ := runOne(t, func(int) app.Application { return constant{result: make([]byte, app.MaxResultSize+1)} })
	if len(results) != 1 || !results[0].Withheld {
		t.Errorf("got %d results, want one that is withheld", len(results))
	}
}

func TestDivergedReplicaStops(t *testing.T) {
	_, _, failures := runOne(t, func(replica int) app.Application { return constant{state: []byte{byte(replica / 4)}} })
	if len(failures) != 1 || failures[4] == nil || !strings.Contains(failures[4].Error(), "deterministic") {
		t.Errorf("got %v, want only replica 4 to stop", failures)
	}
}

// FuzzReceive gives one liar's messages to a replica and a client.
func FuzzReceive(f *testing.F) {
	_, sent, _ := runOne(f, func(int) app.Application { return kv.New() })
	change := wire.Encode(wire.ViewChange{Replica: 1, View: 1, Signature: []byte{1}})
	for _, message := range sent {
		f.Add(message, change)
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		replica, err := pbft.NewReplica(config(2), kv.New())
		require.NoError(t, err)
		client, err := pbft.NewClient(config(5))
		require.NoError(t, err)
		require.NoError(t, client.Invoke(nil))
		for i, message := range [][]byte{nil, first, second} {
			for _, p := range []machine.Machine[pbft.Result]{replica, client} {
				_ = p.Receive(1, message)
				if e, err := p.Step(time.Unix(int64(i), 0)); err != nil || len(e.Outputs) > 0 {
					t.Fatalf("outputs %v and error %v", e.Outputs, err)
				}
			}
		}
		if s := replica.Status(); s.Executed > 0 || s.Slots > 2 {
			t.Errorf("one liar brought the replica to %+v", s)
		}
	})
}
