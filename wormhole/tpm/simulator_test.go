//go:build cgo

package tpm

import (
	"context"
	"testing"

	"github.com/google/go-tpm-tools/simulator"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// The simulator is a second implementation of the TPM, from Microsoft's reference
// code. A process can hold one at a time, and its reset is always orderly.

type simulated struct{ *simulator.Simulator }

func (s simulated) Exchange(_ context.Context, command []byte) ([]byte, error) {
	if _, err := s.Write(command); err != nil {
		return nil, err
	}
	return readResponse(s)
}

func (simulated) Close() error { return nil }

var running *simulator.Simulator

func onSimulator(t testing.TB) machine {
	if running != nil && !running.IsClosed() {
		require.NoError(t, running.ManufactureReset())
	} else {
		s, err := simulator.Get()
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, s.Close()) })
		running = s
	}
	s := running
	return machine{
		dial:     func(context.Context) (Conn, error) { return simulated{s}, nil },
		powerCut: func() { require.NoError(t, s.Reset()) },
	}
}

func TestConformsOnSimulator(t *testing.T) { conforms(t, onSimulator) }

func TestConformsOnSimulatorBehindResourceManager(t *testing.T) {
	conforms(t, func(t testing.TB) machine { return managed(t, onSimulator(t)) })
}

func TestCrashAtEachCommandOnSimulator(t *testing.T) { crashAtEachCommand(t, onSimulator) }
