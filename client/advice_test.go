package client_test

import (
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestAdvisedSizesAreOrdered(t *testing.T) {
	c := open(t, start(t))
	prepareAndSubmit := func(messages ...[]byte) error {
		prepared, err := c.Prepare(t.Context(), client.Message, messages...)
		if err != nil {
			return err
		}
		return require.ErrorOf(c.SubmitPrepared(t.Context(), prepared))
	}
	require.AdvisedNumbersWork(t, client.MaxMessageSize+1, `the limit is (\d+) .*split it`, func(size int) error {
		return require.ErrorOf(c.Submit(t.Context(), make([]byte, size)))
	})
	require.AdvisedNumbersWork(t, 1<<14, `the limits are (\d+) and \d+; prepare fewer`, func(count int) error {
		return prepareAndSubmit(make([][]byte, count)...)
	})
	half := make([]byte, client.MaxMessageSize/2)
	require.Advice(t, prepareAndSubmit(half, half), "prepare fewer at a time")
	require.NoError(t, prepareAndSubmit(half))
}
