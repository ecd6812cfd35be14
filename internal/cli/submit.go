package cli

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
)

// signalLag is how much later than the end of its input submit may learn of the
// Ctrl-C that caused it.
const signalLag = 250 * time.Millisecond

type submitFlags struct {
	clientFlags
	files       []string
	keepCR, raw bool
}

func newSubmitCommand() *cobra.Command {
	var f submitFlags
	cmd := &cobra.Command{
		Use:   "submit [MESSAGE...]",
		Short: "Order messages, and print the index of each",
		Long: `Order messages, and print the index of each once f+1 members vouch for it.

With no MESSAGE or --file, each line of stdin is a message, sent as it arrives.
A line ends with LF or CRLF, which is removed; the last may end with neither. An
empty line is an empty message. A byte-order mark at the start is dropped, and
UTF-16 and UTF-32 become UTF-8, unless you give --raw. No other byte is changed.`,
		Example: `  pawl submit --cluster my-cluster/cluster.yaml hello world
  tail -f audit.log | pawl submit --cluster my-cluster/cluster.yaml`,
		RunE: f.with(f.run),
	}
	f.register(cmd)
	cmd.Flags().StringArrayVar(&f.files, "file", nil, "submit a whole `file` as one message, before any MESSAGE; - is stdin")
	cmd.Flags().BoolVar(&f.keepCR, "keep-cr", false, "keep the CR of a line that ends with CRLF")
	cmd.Flags().BoolVar(&f.raw, "raw", false, "split stdin as bytes: keep a byte-order mark, and decode nothing")
	return cmd
}

func (f *submitFlags) run(cmd *cobra.Command, c *client.Client, args []string) error {
	// When the reader of the indexes exits, the user must learn how far submit got.
	signal.Ignore(syscall.SIGPIPE)
	indexes := indexPrinter{out: cmd.OutOrStdout(), failed: make(chan struct{})}
	pipeline := c.Pipeline(cmd.Context(), indexes.print)
	input := intake{pipeline: pipeline}
	stopProgress := showProgress(cmd, &indexes.ordered)

	// Reading cannot be interrupted, so a failure leaves this goroutine behind.
	fed := make(chan error, 1)
	go func() { fed <- f.feed(cmd, args, input.send) }()
	var inputErr error
	select {
	case inputErr = <-fed:
	case <-pipeline.Done():
		inputErr = pipeline.Err()
	case <-indexes.failed:
	}
	// What was sent is still ordered and counted, such as the lines before a bad one.
	err := input.close()
	stopProgress()
	done := count(indexes.ordered.Load(), "message")
	switch {
	case indexes.err != nil && err == nil:
		return fmt.Errorf("%w\nthe first %s had been ordered by then, and no others; submit any that remain with stdout sent to a file", indexes.err, done)
	case indexes.err != nil:
		return fmt.Errorf("%w\n%w\nat least the first %s had been ordered by then", indexes.err, err, done)
	}
	err = cmp.Or(err, inputErr)
	if err != nil && indexes.ordered.Load() > 0 {
		return fmt.Errorf("%w\n%s had been ordered by then, at the indexes printed", err, done)
	}
	return err
}

// intake closes a pipeline between two messages. One that was sent while the
// pipeline closed would have an unknown outcome.
type intake struct {
	pipeline *client.Pipeline
	closing  atomic.Bool
	sending  sync.Mutex
}

func (i *intake) send(message []byte) error {
	i.sending.Lock()
	defer i.sending.Unlock()
	if i.closing.Load() {
		return client.ErrClosed
	}
	return i.pipeline.Send(message)
}

func (i *intake) close() error {
	i.closing.Store(true)
	i.sending.Lock()
	defer i.sending.Unlock()
	return i.pipeline.Close()
}

func (f *submitFlags) feed(cmd *cobra.Command, args []string, send func([]byte) error) error {
	if len(f.files)+len(args) == 0 {
		return f.feedLines(cmd, send)
	}
	// All are read first, so that a bad one keeps any from being sent.
	var messages [][]byte
	for _, path := range f.files {
		message, err := readMessage(cmd.Context(), path, cmd.InOrStdin())
		if err != nil {
			return err
		}
		messages = append(messages, message)
	}
	for _, arg := range args {
		messages = append(messages, []byte(arg))
	}
	for _, message := range messages {
		if err := send(message); err != nil {
			return err
		}
	}
	return nil
}

func (f *submitFlags) feedLines(cmd *cobra.Command, send func([]byte) error) error {
	if in, ok := cmd.InOrStdin().(*os.File); ok && isTerminal(in) {
		cmd.PrintErrln("Type one message to a line, and Ctrl-D to end.")
	}
	began := time.Now()
	text, err := f.text(cmd)
	if err != nil {
		return fmt.Errorf("read line 1: %w", err)
	}
	r := bufio.NewReaderSize(text, client.MaxMessageSize+len("\r\n"))
	for number := 1; ; number++ {
		line, err := r.ReadSlice('\n')
		last := errors.Is(err, io.EOF)
		if err != nil && !last && !errors.Is(err, bufio.ErrBufferFull) {
			return fmt.Errorf("read line %d: %w", number, err)
		}
		if last && len(line) == 0 {
			return nil
		}
		if last {
			if err := confirmEnd(cmd.Context(), cmd.InOrStdin(), began); err != nil {
				return fmt.Errorf("line %d has no end, and was not sent: %w", number, err)
			}
		}
		line, ended := bytes.CutSuffix(line, []byte("\n"))
		if ended && !f.keepCR {
			line = bytes.TrimSuffix(line, []byte("\r"))
		}
		if len(line) > client.MaxMessageSize {
			return tooLarge(fmt.Sprint("line ", number))
		}
		if err := send(line); err != nil || last {
			return err
		}
	}
}

// text returns stdin as it is to be split into lines.
func (f *submitFlags) text(cmd *cobra.Command) (io.Reader, error) {
	if f.raw {
		return cmd.InOrStdin(), nil
	}
	text, guessed, err := decodeLines(cmd.InOrStdin())
	if guessed {
		cmd.PrintErrln("pawl: warning: stdin has no byte-order mark, but looks like UTF-16 and is read as that; --raw orders bytes as they are")
	}
	return text, err
}

// confirmEnd fails if the input ended because its writer was interrupted. Ctrl-C
// reaches a whole pipeline at once, and the end of a pipe often arrives before the
// signal does. A regular file needs no wait, and a pipe that ended as soon as
// reading began needs next to none, which keeps "printf x | pawl submit" quick.
func confirmEnd(ctx context.Context, input io.Reader, began time.Time) error {
	if file, ok := input.(*os.File); ok {
		if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
			select {
			case <-ctx.Done():
			case <-time.After(min(signalLag, 10*time.Since(began))):
			}
		}
	}
	return context.Cause(ctx)
}

func readMessage(ctx context.Context, path string, stdin io.Reader) ([]byte, error) {
	r, began := stdin, time.Now()
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		r = file
	}
	message, err := io.ReadAll(io.LimitReader(r, client.MaxMessageSize+1))
	if len(message) > client.MaxMessageSize {
		return nil, tooLarge(path)
	}
	if err != nil {
		return nil, err
	}
	return message, confirmEnd(ctx, r, began)
}

func tooLarge(what string) error {
	return fmt.Errorf("%s: %w, where the limit is %d bytes (1 MiB); split it, or submit its hash", what, client.ErrTooLarge, client.MaxMessageSize)
}

// indexPrinter writes each acknowledged run of indexes at once.
type indexPrinter struct {
	out io.Writer
	// failed is closed when err is set. Messages are still counted after that.
	failed  chan struct{}
	err     error
	buffer  []byte
	ordered atomic.Uint64
}

func (p *indexPrinter) print(first uint64, n int) {
	p.ordered.Add(uint64(n))
	if p.err != nil {
		return
	}
	p.buffer = p.buffer[:0]
	for i := range uint64(n) {
		p.buffer = append(strconv.AppendUint(p.buffer, first+i, 10), '\n')
	}
	if _, err := p.out.Write(p.buffer); err != nil {
		p.err = fmt.Errorf("messages were ordered from index %d on, but that cannot be printed: %w", first, err)
		close(p.failed)
	}
}
