package service

import (
	"context"
	"errors"
	"math"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/wormhole"
)

// jumping is a wormhole that is only ever asked for its jump.
type jumping struct {
	wormhole.Wormhole
	bits uint64
	err  error
}

func (j jumping) Jump(context.Context) (uint64, error) { return j.bits, j.err }

func TestJump(t *testing.T) {
	for name, c := range map[string]struct {
		served wormhole.Wormhole
		want   uint64
	}{
		"a TPM":                    {jumping{bits: 4095}, 4095},
		"one that never jumps":     {struct{ wormhole.Wormhole }{}, 0},
		"the first release's word": {jumping{err: errors.New("the service knows no request of type 3 and 0 bytes")}, math.MaxUint64},
	} {
		path := socketPath(t)
		l := require.Value(Listen(path, -1))
		ctx, stop := context.WithCancel(t.Context())
		done := make(chan error)
		go func() { done <- Serve(ctx, l, c.served, nil) }()
		got, err := dial(t, path).Jump(ctx)
		if err != nil || got != c.want {
			t.Errorf("%s: the jump is %d, %v; want %d", name, got, err, c.want)
		}
		stop()
		require.NoError(t, <-done)
	}
}
