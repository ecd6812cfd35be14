package cli

import (
	"bytes"
	"io"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p/gologshim"
	"github.com/spf13/cobra"
)

const (
	// maxUnread bounds the bytes that wait for a reader who has stopped reading.
	maxUnread = 1 << 20
	// linePatience is how long a writer waits for its line to get out, unless
	// lines are waiting already. A crash then does not lose the line before it.
	linePatience = 20 * time.Millisecond
	// exitPatience is how long an exit waits for the last lines to get out.
	exitPatience = time.Second
)

// detachLog makes a command that serves until it is signalled independent of
// whoever reads its stderr. It returns the command's logger. Run flushes the rest.
func detachLog(cmd *cobra.Command, newHandler func(io.Writer) slog.Handler) *slog.Logger {
	signal.Ignore(syscall.SIGPIPE)
	direct := slog.New(newHandler(cmd.ErrOrStderr()))
	stderr := &outlet{to: cmd.ErrOrStderr(), reportLoss: func(lines int) {
		direct.Warn("log lines were lost while stderr took no more", "lines", lines)
	}}
	cmd.SetErr(stderr)
	// quic-go and libp2p would write to stderr by themselves. Whoever sets the
	// variable is debugging libp2p, and gets its own log.
	log.SetOutput(stderr)
	if os.Getenv("GOLOG_LOG_LEVEL") == "" {
		gologshim.SetDefaultHandler(slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: slog.LevelError}))
	}
	return slog.New(newHandler(stderr))
}

func textHandler(w io.Writer) slog.Handler { return slog.NewTextHandler(w, nil) }

// outlet is a writer that never fails and never blocks for long. Each Write is one
// line, which is passed on whole and in order, or else counted as lost.
type outlet struct {
	to io.Writer
	// reportLoss, unless it is nil, is called when lines get out again after a loss.
	reportLoss func(lines int)

	mu     sync.Mutex
	queue  [][]byte
	unread int
	lost   int
	// drained is nil while the queue is empty. It is closed when the queue empties.
	drained chan struct{}
}

func (o *outlet) Write(line []byte) (int, error) {
	if first := o.enqueue(line); first {
		go o.drain()
		o.flush(linePatience)
	}
	return len(line), nil
}

// enqueue reports whether the line is the first in the queue.
func (o *outlet) enqueue(line []byte) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	first := o.drained == nil
	if first {
		o.drained = make(chan struct{})
	} else if o.unread+len(line) > maxUnread {
		o.lost++
		return false
	}
	o.queue = append(o.queue, bytes.Clone(line))
	o.unread += len(line)
	return first
}

// drain writes until the queue is empty. It holds no lock while it writes.
func (o *outlet) drain() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.queue) > 0 {
		line := o.queue[0]
		o.queue = o.queue[1:]
		o.mu.Unlock()
		_, err := o.to.Write(line)
		o.mu.Lock()
		o.unread -= len(line)
		if err != nil {
			o.lost++
		} else if lost := o.lost; lost > 0 && len(o.queue) == 0 && o.reportLoss != nil {
			o.lost = 0
			o.mu.Unlock()
			o.reportLoss(lost)
			o.mu.Lock()
		}
	}
	close(o.drained)
	o.queue, o.drained = nil, nil
}

// flush waits until the queue is empty, or patience has run out.
func (o *outlet) flush(patience time.Duration) {
	o.mu.Lock()
	drained := o.drained
	o.mu.Unlock()
	if drained != nil {
		select {
		case <-drained:
		case <-time.After(patience):
		}
	}
}
