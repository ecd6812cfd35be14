package service

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"sync"
	"time"

	"github.com/pawl-bft/pawl/wormhole"
)

const (
	greetingTimeout = 10 * time.Second
	// answerTimeout outlasts the slowest rate cap and a TPM's own timeouts.
	answerTimeout = 3 * time.Minute
)

// Client is the wormhole behind a service's socket.
type Client struct {
	path        string
	description []byte

	mu     sync.Mutex
	closed bool
	conn   net.Conn // nil while disconnected
	in     *bufio.Reader
}

// Dial takes the wormhole that is served at path for this process.
func Dial(ctx context.Context, path string) (*Client, error) {
	c := &Client{path: path}
	var err error
	if c.description, err = c.connect(ctx); err != nil {
		return nil, err
	}
	return c, nil
}

// Description returns what the server was given to describe its wormhole.
func (c *Client) Description() []byte { return bytes.Clone(c.description) }

// Sign implements wormhole.Wormhole. Without a journal it waits for the answer to
// a request that it has sent, even if ctx ends: giving up would leave a gap.
func (c *Client) Sign(ctx context.Context, after wormhole.Mark, digest wormhole.Digest) (wormhole.Certificate, error) {
	finish := after.Journal == wormhole.Digest{}
	body, err := c.call(ctx, message{askSign, append(appendMark(nil, after), digest[:]...)}, finish)
	if err != nil {
		return wormhole.Certificate{}, err
	}
	return wormhole.ParseCertificate(body)
}

// Mark implements wormhole.Wormhole.
func (c *Client) Mark(ctx context.Context) (wormhole.Mark, error) {
	body, err := c.call(ctx, message{kind: askMark}, false)
	if err != nil {
		return wormhole.Mark{}, err
	}
	if len(body) != markSize {
		return wormhole.Mark{}, fmt.Errorf("%w: the service sent a mark of %d bytes", wormhole.ErrUnavailable, len(body))
	}
	return parseMark([markSize]byte(body)), nil
}

// Close implements wormhole.Wormhole.
func (c *Client) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	c.disconnect()
	return nil
}

// call tries twice, since the service may have restarted since the last call.
func (c *Client) call(ctx context.Context, request message, finish bool) (_ []byte, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, wormhole.ErrClosed
	}
	for range 2 {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if err := c.reconnect(ctx); err != nil {
			return nil, err
		}
		wait := ctx
		if finish {
			wait = context.WithoutCancel(ctx)
		}
		var response message
		if response, err = c.exchange(wait, &request, answerTimeout); err == nil {
			return response.body, response.err()
		}
	}
	return nil, err
}

func (c *Client) reconnect(ctx context.Context) error {
	if c.conn != nil {
		return nil
	}
	description, err := c.connect(ctx)
	if err == nil && !bytes.Equal(description, c.description) {
		c.disconnect()
		return fmt.Errorf("%w: %q now serves another wormhole; start the service on this member's folder", wormhole.ErrNotEnrolled, c.path)
	}
	return err
}

func (c *Client) connect(ctx context.Context) ([]byte, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.path)
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%w: %w; give the service a --group that may enter the socket's folder, and add this user to that group", wormhole.ErrDenied, err)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: no service at %q (%w); start pawl wormhole serve", wormhole.ErrUnavailable, c.path, err)
	}
	c.conn, c.in = conn, bufio.NewReader(conn)
	greeting, err := c.exchange(ctx, nil, greetingTimeout)
	if err == nil {
		err = greeting.err()
	}
	if err != nil {
		c.disconnect()
		return nil, err
	}
	return greeting.body, nil
}

// exchange sends the request, if there is one, and reads a message.
func (c *Client) exchange(ctx context.Context, request *message, timeout time.Duration) (response message, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	conn := c.conn
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	if request != nil {
		err = request.write(conn)
	}
	if err == nil {
		response, err = readMessage(c.in)
	}
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		c.disconnect()
		return message{}, fmt.Errorf("%w: talk to the service at %q: %w", wormhole.ErrUnavailable, c.path, err)
	}
	return response, nil
}

func (c *Client) disconnect() {
	if c.conn != nil {
		_ = c.conn.Close() // nothing is buffered
		c.conn, c.in = nil, nil
	}
}
