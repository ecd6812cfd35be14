package p2p

import (
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/sec"
	libp2pyamux "github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-yamux/v5"
)

// muxer is yamux with windows and stream limits that fit the peer's role.
type muxer struct {
	gate    *gate // nil on a client's host
	windows windowBudget
}

func (m *muxer) NewConn(conn net.Conn, server bool, _ network.PeerScope) (network.MuxedConn, error) {
	secure, ok := conn.(sec.SecureConn)
	if !ok {
		return nil, errors.New("the connection has no proven peer")
	}
	c := yamux.DefaultConfig()
	c.LogOutput = io.Discard
	c.ReadBufSize = 0 // TLS and Noise buffer already
	c.KeepAliveInterval = 5 * time.Second
	c.AcceptBacklog = MaxClientStreams
	var memory func() (yamux.MemoryManager, error)
	switch {
	case m.gate == nil:
		c.MaxIncomingStreams, c.InitialStreamWindowSize, c.MaxStreamWindowSize = 0, clientWindow, maxMemberWindow
	case m.gate.role(secure.RemotePeer()) == member:
		c.MaxIncomingStreams, c.InitialStreamWindowSize, c.MaxStreamWindowSize = maxMemberStreams, memberWindow, maxMemberWindow
	case m.gate.role(secure.RemotePeer()) == client:
		c.MaxIncomingStreams, c.InitialStreamWindowSize, c.MaxStreamWindowSize = MaxClientStreams, smallWindow, maxClientWindow
		if m.gate.clients() < fewClients {
			c.InitialStreamWindowSize = clientWindow
		}
		memory = func() (yamux.MemoryManager, error) {
			return &window{budget: &m.windows, initial: int(c.InitialStreamWindowSize)}, nil
		}
	default:
		c.MaxIncomingStreams, c.InitialStreamWindowSize, c.MaxStreamWindowSize = maxStrangerStreams, smallWindow, smallWindow
	}
	start := yamux.Client
	if server {
		start = yamux.Server
	}
	session, err := start(conn, c, memory)
	if err != nil {
		return nil, err
	}
	return libp2pyamux.NewMuxedConn(session), nil
}

// windowBudget is the sum of all clients' receive windows.
type windowBudget struct {
	mu   sync.Mutex
	used int
}

// window is one stream's share of the budget.
type window struct {
	budget  *windowBudget
	initial int
	opened  atomic.Bool
	held    int
	done    bool
}

// ReserveMemory is called once when the stream opens, and then to widen its
// window. Widening stops early, to leave room for new streams.
func (w *window) ReserveMemory(size int, _ uint8) error {
	if !w.opened.Swap(true) {
		// yamux asks for its default whatever the window really is.
		return w.take(w.initial, clientWindows)
	}
	return w.take(size, widenedWindows)
}

func (w *window) take(size, most int) error {
	w.budget.mu.Lock()
	defer w.budget.mu.Unlock()
	if w.done || w.budget.used+size > most {
		return network.ErrResourceLimitExceeded
	}
	w.budget.used += size
	w.held += size
	return nil
}

// ReleaseMemory does nothing: a window never narrows, and Done returns it whole.
func (*window) ReleaseMemory(int) {}

func (w *window) Done() {
	w.budget.mu.Lock()
	defer w.budget.mu.Unlock()
	w.budget.used -= w.held
	w.held, w.done = 0, true
}
