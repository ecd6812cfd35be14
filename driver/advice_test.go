package driver_test

import (
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/driver"
	"github.com/pawl-bft/pawl/driver/drivertest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/wormhole/soft"
)

// runUntilOutput returns the error of a driver that does not get as far as an output.
func runUntilOutput(t *testing.T, o driver.Options, s *script) error {
	d, err := driver.Start(t.Context(), o, s)
	if err != nil {
		return err
	}
	defer d.Close()
	return require.ErrorOf(d.Next(t.Context()))
}

func TestAdviceCompletesTheOptions(t *testing.T) {
	good := drivertest.Options(t, 2)[0]
	var o driver.Options
	try := func() error { return runUntilOutput(t, o, sending(machine.Send{To: 1})) }

	require.Advice(t, try(), "set Protocol")
	o.Protocol = good.Protocol
	require.Advice(t, try(), "set Key to an Ed25519 private key")
	o.Key = good.Key
	require.Advice(t, try(), "list this party in Parties")
	o.Parties = []driver.Party{{Addresses: good.Parties[0].Addresses}}
	require.Advice(t, try(), "give it a number from 1 and an Ed25519 public key")
	o.Parties[0].Number, o.Parties[0].Key = 1, good.Parties[0].Key
	require.NoError(t, try())

	toBoth := []machine.Send{{To: 2}, {To: 1}}
	require.Advice(t, runUntilOutput(t, o, sending(toBoth...)), "list it in Parties")
	o.Parties = slices.Repeat(o.Parties, 2)
	require.Advice(t, try(), "give each its own")
	o.Parties[1] = good.Parties[1]
	require.NoError(t, runUntilOutput(t, o, sending(toBoth...)))

	require.AdvisedNumbersWork(t, 1, `give at least (\d+), or (0) for the default`, func(backlog int) error {
		o.Backlog = backlog
		return try()
	})
	require.AdvisedNumbersWork(t, machine.MaxMessage+1, `keep to (\d+)`, func(size int) error {
		return runUntilOutput(t, o, sending(machine.Send{To: 1, Message: make([]byte, size)}))
	})

	dir := t.TempDir()
	draft := machine.Effects[string]{Draft: &machine.Draft{After: require.Value(soft.Provision(dir, true)).Origin()}}
	require.Advice(t, runUntilOutput(t, o, &script{next: draft}), "set Wormhole")
	o.Wormhole = require.Value(soft.Open(dir))
	defer o.Wormhole.Close()
	require.NoError(t, runUntilOutput(t, o, &script{next: draft}))
}
