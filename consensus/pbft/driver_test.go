package pbft_test

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/consensus/pbft"
	"github.com/pawl-bft/pawl/driver/drivertest"
	"github.com/pawl-bft/pawl/internal/kv"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// Replica 4 starts afresh, behind a state of several chunks. Then the primary stops,
// so that nothing more is ordered unless replica 4 has caught up and the view changes.
func TestOverLibp2p(t *testing.T) {
	options := drivertest.Options(t, 5)
	var public []ed25519.PublicKey
	for _, p := range options[0].Parties {
		public = append(public, p.Key)
	}
	config := func(self int) pbft.Config {
		keys, err := pbft.Ed25519(options[self-1].Key, public)
		require.NoError(t, err)
		return pbft.Config{
			Name: t.Name(), Self: self, Replicas: 4, Faults: 1, Clients: []string{"client"},
			Keys: keys, Interval: 2, Timeout: 400 * time.Millisecond,
		}
	}
	newReplica := func(self int) *pbft.Replica {
		r, err := pbft.NewReplica(config(self), kv.New())
		require.NoError(t, err)
		return r
	}
	primary := drivertest.Start(t, options[0], newReplica(1))
	drivertest.Start(t, options[1], newReplica(2))
	drivertest.Start(t, options[2], newReplica(3))
	client, err := pbft.NewClient(config(5))
	require.NoError(t, err)
	d := drivertest.Start(t, options[4], client)
	execute := func(c kv.Command) []byte {
		require.NoError(t, d.Do(t.Context(), func() error { return client.Invoke(c.Bytes()) }))
		result, err := kv.ParseResult(drivertest.Next(t, d).Value)
		if err != nil || result.Outcome != kv.Done {
			t.Fatalf("%q: outcome %d, error %v", c.Key, result.Outcome, err)
		}
		return result.Value
	}
	value := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 60_000) }

	const keys = 12
	for i := range keys {
		execute(kv.Command{Operation: kv.Put, Key: fmt.Sprint(i), Value: value(i)})
	}
	// The driver would replay the whole backlog, so let a first replica 4 consume it.
	first := newReplica(4)
	late := drivertest.Start(t, options[3], first)
	for executed := uint64(0); executed < keys; {
		execute(kv.Command{Operation: kv.Get, Key: "0"})
		require.NoError(t, late.Do(t.Context(), func() error { executed = first.Status().Executed; return nil }))
	}
	require.NoError(t, late.Close())
	store := &restored{Store: kv.New()}
	second, err := pbft.NewReplica(config(4), store)
	require.NoError(t, err)
	late = drivertest.Start(t, options[3], second)
	require.NoError(t, primary.Close())
	for i := range keys {
		if !bytes.Equal(execute(kv.Command{Operation: kv.Get, Key: fmt.Sprint(i)}), value(i)) {
			t.Errorf("key %d has another value after the view change", i)
		}
	}
	require.NoError(t, late.Do(t.Context(), func() error {
		if s := second.Status(); s.View == 0 || s.Slots > 4 || store.times == 0 {
			return fmt.Errorf("replica 4 is at %+v after %d state transfers", s, store.times)
		}
		return nil
	}))
}

type restored struct {
	*kv.Store
	times int
}

func (s *restored) Restore(r io.Reader) error {
	s.times++
	return s.Store.Restore(r)
}
