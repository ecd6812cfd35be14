package cli

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
)

const progressInterval = 500 * time.Millisecond

// showProgress keeps a line on the terminal up to date until stop is called. It
// shows nothing for a short run, nor when the results scroll past on it anyway.
func showProgress(cmd *cobra.Command, ordered *atomic.Uint64) (stop func()) {
	if !isTerminal(cmd.ErrOrStderr()) || isTerminal(cmd.OutOrStdout()) {
		return func() {}
	}
	began, done := time.Now(), make(chan struct{})
	draw := func() {
		n := ordered.Load()
		cmd.PrintErrf("\r%s ordered, %.0f a second\x1b[K", count(n, "message"), float64(n)/time.Since(began).Seconds())
	}
	var drawing sync.WaitGroup
	drawing.Go(func() {
		tick := time.Tick(progressInterval)
		for drawn := false; ; {
			select {
			case <-tick:
				drawn = ordered.Load() > 0
				if drawn {
					draw()
				}
			case <-done:
				if drawn {
					draw()
					cmd.PrintErrln()
				}
				return
			}
		}
	})
	return func() {
		close(done)
		drawing.Wait()
	}
}
