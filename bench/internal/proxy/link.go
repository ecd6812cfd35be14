package proxy

import (
	"bytes"
	"context"
	"io"
	"time"
)

const anyLoopbackPort = "127.0.0.1:0"

// SlowCaller listens on a loopback port, and delays what callers send to target.
func SlowCaller(target string) (*Proxy, error) {
	return start("tcp", anyLoopbackPort, target, (*Proxy).delayBytes, (*Proxy).pass)
}

// SlowTarget listens on a loopback port, and delays what target sends to callers.
func SlowTarget(target string) (*Proxy, error) {
	return start("tcp", anyLoopbackPort, target, (*Proxy).pass, (*Proxy).delayBytes)
}

// delayBytes is a long wire: it goes on reading while earlier bytes wait.
func (p *Proxy) delayBytes(ctx context.Context, to io.Writer, from io.Reader) {
	const pieceSize, mostPieces = 64 << 10, 4096
	type piece struct {
		data []byte
		due  time.Time
	}
	wire := make(chan piece, mostPieces)
	p.running.Go(func() {
		defer close(wire)
		for buffer := make([]byte, pieceSize); ; {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			select {
			case wire <- piece{bytes.Clone(buffer[:n]), p.due()}:
			case <-ctx.Done():
				return
			}
		}
	})
	for next := range wire {
		if !sleepUntil(ctx, next.due) {
			return
		}
		if _, err := to.Write(next.data); err != nil {
			return
		}
	}
}
