package tpm

import (
	"context"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/wormholetest"
)

// machine is a TPM whose power a test controls.
type machine struct {
	dial     Dialer
	powerCut func()
}

func onSocket(t testing.TB) machine { return onSwtpm(t, swtpmtest.Start(t)) }
func onTCP(t testing.TB) machine    { return onSwtpm(t, swtpmtest.StartTCP(t)) }

func onSwtpm(t testing.TB, p *swtpm.Process) machine {
	dial, err := ParseAddress(p.Address())
	require.NoError(t, err)
	return machine{dial, func() { require.NoError(t, p.Restart(t.Context())) }}
}

func conforms(t *testing.T, start func(testing.TB) machine) {
	wormholetest.Run(t, func(t *testing.T, journal bool) wormholetest.Subject {
		m, dir := start(t), t.TempDir()
		config := Config{Dial: m.dial}
		id, err := Provision(t.Context(), config, dir, journal)
		require.NoError(t, err)
		return wormholetest.Subject{
			Verifier: id,
			Open:     func(ctx context.Context) (wormhole.Wormhole, error) { return Open(ctx, config, dir) },
			PowerCut: m.powerCut,
		}
	})
}

func TestConformsOnSwtpmSocket(t *testing.T) { conforms(t, onSocket) }
func TestConformsOnSwtpmTCP(t *testing.T)    { conforms(t, onTCP) }
