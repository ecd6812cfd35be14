package oarcast

import (
	"crypto/ed25519"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/translate/broadcast"
)

func TestAdviceOnKeysWorks(t *testing.T) {
	public, own, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	signed := Signed{Group: broadcast.Group{Self: 1, Members: 1}}
	require.Advice(t, signed.check("a test", 3), "set Keys, for example with Ed25519")
	require.Advice(t, require.ErrorOf(Ed25519(own, nil)), "list its public key too")
	require.AdvisedNumbersWork(t, 1, `private key has 1 bytes: give one of (\d+)`, func(size int) error {
		return require.ErrorOf(Ed25519(own[:size], []ed25519.PublicKey{public}))
	})
	require.AdvisedNumbersWork(t, 1, `member 1 has 1 bytes: give one of (\d+)`, func(size int) error {
		signed.Keys, err = Ed25519(own, []ed25519.PublicKey{public[:size]})
		return err
	})
	require.NoError(t, signed.check("a test", 3))
}

// hoarder sends itself each input three times.
type hoarder struct{}

func (hoarder) Handle(from int, message []byte, send Send) {
	if from != Outside {
		return
	}
	for range 3 {
		send(1, message)
	}
}

func TestAdviceCompletesASystem(t *testing.T) {
	var system System
	try := func(size int) error {
		m, err := Translate(system, &script{})
		if err != nil {
			return err
		}
		if err := m.Submit(make([]byte, size)); err != nil {
			return err
		}
		for {
			e, err := m.Step(time.Unix(1, 0))
			if err != nil || e.Wake.IsZero() {
				return err
			}
		}
	}
	require.Advice(t, try(1), "set Actor and Valid")
	system.Actor, system.Valid = func(int) Actor { return hoarder{} }, func(int, []byte) bool { return true }
	require.AdvisedNumbersWork(t, MaxInput+1, `the limit is (\d+)`, try)
	system.Backlog = -1
	require.Advice(t, try(1), "give a positive number")
	system.Backlog = 1
	require.Advice(t, try(1), "raise Backlog")
	system.Backlog = 2 * backlog
	require.NoError(t, try(1))
}
