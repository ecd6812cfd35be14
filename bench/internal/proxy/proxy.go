// Package proxy slows a TPM or a link down from outside.
package proxy

import (
	"context"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// Proxy passes connections on to one target. It starts with no delay.
type Proxy struct {
	listener net.Listener
	delay    atomic.Int64
	delayed  atomic.Uint64
	stop     context.CancelFunc
	running  sync.WaitGroup
}

// relay copies one direction of a connection until either end fails.
type relay func(p *Proxy, ctx context.Context, to io.Writer, from io.Reader)

func start(network, address, target string, toward, back relay) (*Proxy, error) {
	listener, err := net.Listen(network, address)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	p := &Proxy{listener: listener, stop: stop}
	p.running.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial(network, target)
			if err != nil {
				_ = near.Close() // which tells the caller
				continue
			}
			ctx, hangUp := context.WithCancel(ctx)
			context.AfterFunc(ctx, func() { _, _ = near.Close(), far.Close() })
			p.running.Go(func() { defer hangUp(); toward(p, ctx, far, near) })
			p.running.Go(func() { defer hangUp(); back(p, ctx, near, far) })
		}
	})
	return p, nil
}

// Address is where the proxy listens.
func (p *Proxy) Address() string { return p.listener.Addr().String() }

// SetDelay changes the delay, for open connections too.
func (p *Proxy) SetDelay(d time.Duration) { p.delay.Store(int64(d)) }

// Delayed counts the signatures, or pieces of a link's traffic, that were held up.
func (p *Proxy) Delayed() uint64 { return p.delayed.Load() }

// Close drops all connections.
func (p *Proxy) Close() error {
	err := p.listener.Close()
	p.stop()
	p.running.Wait()
	return err
}

// due returns when something that arrives now may pass.
func (p *Proxy) due() time.Time {
	delay := time.Duration(p.delay.Load())
	if delay > 0 {
		p.delayed.Add(1)
	}
	return time.Now().Add(delay)
}

func (*Proxy) pass(_ context.Context, to io.Writer, from io.Reader) { _, _ = io.Copy(to, from) }

func sleepUntil(ctx context.Context, t time.Time) bool {
	select {
	case <-time.After(time.Until(t)):
		return true
	case <-ctx.Done():
		return false
	}
}
