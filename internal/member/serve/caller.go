package serve

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// errBroken marks a stream that has failed or stalled, and is past telling why.
var errBroken = errors.New("the stream broke")

// caller is one client stream. One goroutine reads it, and any may send.
type caller struct {
	stream network.Stream
	key    atomicbcast.ClientKey
	step   time.Duration
	chain  func() roster.Chain
	in     *bufio.Reader

	// watched is set once watch does the reading.
	watched bool

	sending sync.Mutex

	deadline    sync.Mutex
	interrupted bool
}

func newCaller(stream network.Stream, key atomicbcast.ClientKey, step time.Duration, chain func() roster.Chain) *caller {
	const bufferSize = 1 << 10
	return &caller{stream: stream, key: key, step: step, chain: chain, in: bufio.NewReaderSize(stream, bufferSize)}
}

// allow gives the coming reads that much time.
func (c *caller) allow(d time.Duration) {
	c.deadline.Lock()
	defer c.deadline.Unlock()
	if !c.interrupted {
		_ = c.stream.SetReadDeadline(time.Now().Add(d))
	}
}

// interrupt fails the reading goroutine's reads, and leaves the stream open for
// a last word.
func (c *caller) interrupt() {
	c.deadline.Lock()
	defer c.deadline.Unlock()
	c.interrupted = true
	_ = c.stream.SetReadDeadline(time.Now())
}

// await waits for the first byte of another request. It returns io.EOF if the
// client has finished.
func (c *caller) await(idle time.Duration) error {
	if c.in.Buffered() > 0 {
		return nil
	}
	c.allow(idle)
	_, err := c.in.Peek(1)
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	return broken(err)
}

// readRequest reads a header, and returns the size of the body that follows.
func (c *caller) readRequest() (*wire.ClientRequest, int, error) {
	c.allow(c.step)
	return decodeRequest(c.in)
}

func decodeRequest(r io.Reader) (*wire.ClientRequest, int, error) {
	prefix, err := wire.ReadPrefix(r, wire.MaxRequestHeader, limit.BatchSize)
	if errors.Is(err, wire.ErrTooLarge) {
		return nil, 0, err
	} else if err != nil {
		return nil, 0, broken(err)
	}
	header := make([]byte, prefix.Header)
	if _, err := io.ReadFull(r, header); err != nil {
		return nil, 0, broken(err)
	}
	request := new(wire.ClientRequest)
	if err := proto.Unmarshal(header, request); err != nil {
		return nil, 0, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return request, prefix.Body, nil
}

func (c *caller) readBody(size int) ([]byte, error) {
	body := make([]byte, size)
	for at := 0; at < size; at += stepBytes {
		c.allow(c.step)
		if _, err := io.ReadFull(c.in, body[at:min(at+stepBytes, size)]); err != nil {
			return nil, broken(err)
		}
	}
	return body, nil
}

func (c *caller) send(response *wire.ClientResponse, body []byte) error {
	response.RosterVersion = c.chain().Latest().Version
	envelope, err := wire.Seal(response, body)
	if err != nil {
		return err
	}
	c.sending.Lock()
	defer c.sending.Unlock()
	if len(body) > 0 && envelope.Size() <= stepBytes {
		// One write is one packet, and one wake-up for the client.
		whole := bytes.NewBuffer(make([]byte, 0, envelope.Size()))
		_, _ = envelope.WriteTo(whole)
		_, err = whole.WriteTo(c)
	} else {
		_, err = envelope.WriteTo(c)
	}
	if err != nil {
		// Half an envelope leaves nothing that could follow it.
		_ = c.stream.Reset()
	}
	return err
}

// Write holds each step to its deadline. Only send may call it.
func (c *caller) Write(b []byte) (int, error) {
	for at := 0; at < len(b); at += stepBytes {
		_ = c.stream.SetWriteDeadline(time.Now().Add(c.step))
		if n, err := c.stream.Write(b[at:min(at+stepBytes, len(b))]); err != nil {
			return at + n, broken(err)
		}
	}
	return len(b), nil
}

// watch reads on after a single request, until the stream is closed. It calls gone
// if the client leaves, or sends more, which would pile up unread.
func (c *caller) watch(gone func()) {
	_ = c.stream.SetReadDeadline(time.Time{})
	_, err := c.in.Peek(1)
	if err == nil {
		_ = c.stream.Reset()
	}
	if !errors.Is(err, io.EOF) {
		gone()
	}
}

func (c *caller) heartbeat() error { return c.send(&wire.ClientResponse{}, nil) }

// hangUp ends the stream after a refusal. Closing at once would reset a
// client that is still writing, which would then lose the refusal unread.
func (c *caller) hangUp() {
	if c.watched {
		_ = c.stream.Close()
		return
	}
	_ = c.stream.CloseWrite()
	_ = c.stream.SetReadDeadline(time.Now().Add(c.step))
	_, _ = io.CopyN(io.Discard, c.stream, limit.BatchSize)
	_ = c.stream.Close()
}

func broken(err error) error { return fmt.Errorf("%w: %s", errBroken, err.Error()) }
