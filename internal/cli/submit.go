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
	"strconv"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/client"
)

type submitFlags struct {
	clientFlags
	files  []string
	keepCR bool
}

func newSubmitCommand() *cobra.Command {
	var f submitFlags
	cmd := &cobra.Command{
		Use:   "submit [MESSAGE...]",
		Short: "Order messages, and print the index of each",
		Long: `Order messages, and print the index of each once f+1 members vouch for it.

With no MESSAGE or --file, each line of stdin is a message, sent as it arrives.
A line ends with LF or CRLF, which is removed; the last may end with neither. An
empty line is an empty message. No other byte is changed.`,
		Example: `  pawl submit --cluster my-cluster/cluster.yaml hello world
  tail -f audit.log | pawl submit --cluster my-cluster/cluster.yaml`,
		RunE: f.with(f.run),
	}
	f.register(cmd)
	cmd.Flags().StringArrayVar(&f.files, "file", nil, "submit a whole `file` as one message, before any MESSAGE; - is stdin")
	cmd.Flags().BoolVar(&f.keepCR, "keep-cr", false, "keep the CR of a line that ends with CRLF")
	return cmd
}

func (f *submitFlags) run(cmd *cobra.Command, c *client.Client, args []string) error {
	ctx, abort := context.WithCancelCause(cmd.Context())
	defer abort(nil)
	indexes := indexPrinter{out: cmd.OutOrStdout(), fail: abort}
	pipeline := c.Pipeline(ctx, indexes.print)
	stopProgress := showProgress(cmd, &indexes.printed)

	// Reading cannot be interrupted, so a failure leaves this goroutine behind.
	fed := make(chan error, 1)
	go func() { fed <- f.feed(cmd, args, pipeline.Send) }()
	var inputErr error
	select {
	case inputErr = <-fed:
	case <-pipeline.Done():
		inputErr = pipeline.Err()
	}
	// What came before a bad line is still ordered and reported.
	err := pipeline.Close()
	err = cmp.Or(err, inputErr, indexes.err)
	stopProgress()
	if done := indexes.printed.Load(); err != nil && done > 0 {
		return fmt.Errorf("%w\n%s had been ordered by then, at the indexes printed", err, count(done, "message"))
	}
	return err
}

func (f *submitFlags) feed(cmd *cobra.Command, args []string, send func([]byte) error) error {
	if len(f.files)+len(args) == 0 {
		return f.feedLines(cmd, send)
	}
	// All are read first, so that a bad one keeps any from being sent.
	var messages [][]byte
	for _, path := range f.files {
		message, err := readMessage(path, cmd.InOrStdin())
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
	r := bufio.NewReaderSize(cmd.InOrStdin(), client.MaxMessageSize+len("\r\n"))
	for number := 1; ; number++ {
		line, err := r.ReadSlice('\n')
		last := errors.Is(err, io.EOF)
		if err != nil && !last && !errors.Is(err, bufio.ErrBufferFull) {
			return fmt.Errorf("read line %d: %w", number, err)
		}
		if last && len(line) == 0 {
			return nil
		}
		if number == 1 && (bytes.HasPrefix(line, []byte{0xff, 0xfe}) || bytes.HasPrefix(line, []byte{0xfe, 0xff})) {
			cmd.PrintErrln("pawl: warning: stdin looks like UTF-16, and is split as bytes; for text, pipe it through \"iconv -f utf-16 -t utf-8\"")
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

func readMessage(path string, stdin io.Reader) ([]byte, error) {
	r := stdin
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
	return message, err
}

func tooLarge(what string) error {
	return fmt.Errorf("%s: %w, where the limit is %d bytes (1 MiB); split it, or submit its hash", what, client.ErrTooLarge, client.MaxMessageSize)
}

// indexPrinter writes each acknowledged run of indexes at once.
type indexPrinter struct {
	out     io.Writer
	fail    context.CancelCauseFunc
	err     error
	buffer  []byte
	printed atomic.Uint64
}

func (p *indexPrinter) print(first uint64, n int) {
	if p.err != nil {
		return
	}
	p.buffer = p.buffer[:0]
	for i := range uint64(n) {
		p.buffer = append(strconv.AppendUint(p.buffer, first+i, 10), '\n')
	}
	if _, err := p.out.Write(p.buffer); err != nil {
		p.err = fmt.Errorf("messages were ordered from index %d on, but that cannot be printed: %w", first, err)
		p.fail(p.err)
		return
	}
	p.printed.Add(uint64(n))
}
