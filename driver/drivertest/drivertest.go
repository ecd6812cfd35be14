// Package drivertest runs machines on loopback hosts in tests.
package drivertest

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/driver"
	"github.com/pawl-bft/pawl/internal/testkit/ports"
	"github.com/pawl-bft/pawl/machine"
)

// Options returns the options of parties 1 to n, with fresh keys and free ports.
func Options(t testing.TB, n int) []driver.Options {
	t.Helper()
	block, err := ports.Reserve()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { block.Release() })
	options, parties := make([]driver.Options, n), make([]driver.Party, n)
	for i := range n {
		public, private, err := ed25519.GenerateKey(nil)
		if err != nil {
			t.Fatal(err)
		}
		parties[i] = driver.Party{Number: i + 1, Key: public, Addresses: []string{fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", block.Base+i)}}
		options[i] = driver.Options{Protocol: t.Name(), Key: private, Parties: parties}
	}
	return options
}

// Start runs a machine until the test ends, and fails the test if it fails.
func Start[O any](t testing.TB, o driver.Options, m machine.Machine[O]) *driver.Driver[O] {
	t.Helper()
	d, err := driver.Start(t.Context(), o, m)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := d.Close(); err != nil {
			t.Error(err)
		}
	})
	return d
}

// Next returns the next output, and fails the test if none comes in a minute.
func Next[O any](t testing.TB, d *driver.Driver[O]) O {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	output, err := d.Next(ctx)
	if err != nil {
		t.Fatalf("no output: %v; links: %+v", err, d.Links())
	}
	return output
}
