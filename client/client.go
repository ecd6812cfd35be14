// Package client submits messages to a Pawl cluster, and reads its log.
//
// It believes no single member. Every index and entry that it returns is proved
// under a checkpoint that f+1 members signed, and every result of a command is
// one that f+1 members gave. It moves to another member when one fails, stalls
// or lies, and a message is ordered at most once however often it is sent.
package client

import (
	"crypto/ed25519"
	"errors"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

const (
	// MaxMessageSize bounds a message or a command.
	MaxMessageSize = limit.MessageSize
	// DefaultTimeout is the default of WithTimeout.
	DefaultTimeout = 30 * time.Second
	// DefaultWindow is the default of WithWindow, and its largest value.
	DefaultWindow = 48 << 20
)

// Option changes a default.
type Option func(*Client)

// WithTimeout sets how long a call or a pipeline may go without progress before
// it fails with a *TimeoutError. It does not bound one that makes progress.
func WithTimeout(d time.Duration) Option { return func(c *Client) { c.timeout = d } }

// WithWindow sets how many bytes a pipeline keeps unacknowledged before Send
// blocks. A smaller window lowers latency under full load. A slow TPM needs a
// large one.
func WithWindow(bytes int) Option { return func(c *Client) { c.window = min(bytes, DefaultWindow) } }

// Client speaks to one cluster under one key. It is safe for concurrent use, and
// any number of clients may share a key.
type Client struct {
	// opened is the key in the key file. The client may use another, derived from it.
	opened   ed25519.PrivateKey
	identity identity
	timeout  time.Duration
	window   int

	life      *lifetime
	directory *directory
	commands  *pool
	submits   sharedSession
}

// Open reads a cluster file and a key file. It connects to members when a call
// first needs them, and follows the changes of membership that they prove.
func Open(clusterFile, keyFile string, options ...Option) (*Client, error) {
	file, err := cluster.Load(clusterFile)
	if err != nil {
		return nil, err
	}
	opened, err := cluster.LoadKey(keyFile)
	if err != nil {
		return nil, err
	}
	key := opened
	if seatOf(newView(file), opened) != 0 {
		// The members would take a connection under a node key for that node's.
		key = cluster.OperatorKey(opened)
	}
	return newClient(newView(file), opened, key, options...)
}

func newClient(v view, opened, key ed25519.PrivateKey, options ...Option) (*Client, error) {
	c := &Client{opened: opened, identity: newIdentity(key), timeout: DefaultTimeout, window: DefaultWindow, commands: newPool()}
	for _, option := range options {
		option(c)
	}
	if c.timeout <= 0 || c.window <= 0 {
		return nil, errors.New("a client's timeout and window must be above zero")
	}
	c.life = newLifetime(c.timeout)
	var err error
	c.directory, err = newDirectory(v, key, c.life)
	if err != nil {
		return nil, err
	}
	return c, nil
}

// ID returns the client's key, written as in the cluster file.
func (c *Client) ID() string { return clientName(c.identity.public) }

// Verifier returns the offline checker for the client's cluster, with the changes
// that the client has learnt so far.
func (c *Client) Verifier() *Verifier { return &Verifier{c.directory.present().view} }

// Close fails whatever is in progress with ErrClosed, and drops the connections.
// Messages that were not acknowledged may still be ordered.
func (c *Client) Close() error {
	c.life.end()
	err := c.directory.host.Close()
	c.life.workers.Wait()
	return err
}
