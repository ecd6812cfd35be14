package client_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestSeveralPreparedMessagesAreOrderedOnceSideBySide(t *testing.T) {
	t.Parallel()
	c, messages := open(t, clustertest.Start(t, setup.Options{})), numbered(3, 100)
	prepared, err := c.Prepare(t.Context(), client.Message, messages...)
	require.NoError(t, err)
	for range 2 {
		if first, err := c.SubmitPrepared(t.Context(), prepared); first != 0 || err != nil {
			t.Fatalf("got %d and %v", first, err)
		}
	}
	wantLog(t, c, messages, []uint64{0, 1, 2})

	for _, tooMuch := range [][][]byte{make([][]byte, 8193), slices.Repeat([][]byte{make([]byte, client.MaxMessageSize/2)}, 2)} {
		if _, err := c.Prepare(t.Context(), client.Message, tooMuch...); !errors.Is(err, client.ErrTooLarge) {
			t.Errorf("%d messages gave %v", len(tooMuch), err)
		}
	}
	if _, err := c.Prepare(t.Context(), client.Command, messages...); err == nil {
		t.Error("several commands were prepared as one")
	}
}
