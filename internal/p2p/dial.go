package p2p

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"syscall"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"
	"github.com/multiformats/go-multistream"

	"github.com/pawl-bft/pawl/internal/cluster/config"
)

// Why a member that answers at its address is still of no use.
var (
	ErrWrongKey     = errors.New("another key answers at the member's address; check the addresses in the cluster file")
	ErrOtherCluster = errors.New("the member serves another cluster or release, or is still starting; check that both sides have the same cluster file")
	ErrFull         = errors.New("the member has no room for another connection; try again later")
)

// listen binds one address, or all that its DNS name stands for. libp2p's own
// Listen would be content with any one of them.
func (h *Host) listen(ctx context.Context, address ma.Multiaddr) error {
	const elsewhere = "set \"listen\" in the node's settings to an address of this machine"
	resolved, err := madns.Resolve(ctx, address)
	if err != nil {
		return fmt.Errorf("listen on %s: %w; %s", config.FormatAddress(address), err, elsewhere)
	}
	bound := false
	for _, a := range resolved {
		switch err := h.swarm.AddListenAddr(a); {
		case err == nil:
			bound = true
		case errors.Is(err, syscall.EADDRINUSE):
			return fmt.Errorf("listen on %s: %w; stop the node or program that holds the port, or use another", config.FormatAddress(a), syscall.EADDRINUSE)
		case errors.Is(err, syscall.EADDRNOTAVAIL), errors.Is(err, syscall.EAFNOSUPPORT):
			// A name may also stand for addresses that this machine lacks.
		default:
			return fmt.Errorf("listen on %s: %w", config.FormatAddress(a), err)
		}
	}
	if !bound {
		return fmt.Errorf("listen on %s: this machine does not have that address; %s", config.FormatAddress(address), elsewhere)
	}
	return nil
}

// propose agrees on a new stream's protocol, and resets the stream if it cannot.
func propose(ctx context.Context, s network.MuxedStream, ids ...protocol.ID) (protocol.ID, error) {
	stop := context.AfterFunc(ctx, func() { _ = s.Reset() })
	id, err := multistream.SelectOneOf(ids, s)
	if !stop() {
		return "", ctx.Err()
	}
	if err != nil {
		_ = s.Reset()
	}
	return id, err
}

// explain turns libp2p's account of a failed dial, which takes many lines, into
// its cause.
func explain(err error) error {
	if _, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok || strings.Contains(err.Error(), "peer id mismatch") {
		return ErrWrongKey
	}
	if errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}) {
		return ErrOtherCluster
	}
	if closed, ok := errors.AsType[*network.ConnError](err); ok && closed.ErrorCode == network.ConnResourceLimitExceeded {
		return ErrFull
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	if lookup, ok := errors.AsType[*net.DNSError](err); ok {
		return lookup
	}
	if errors.Is(err, swarm.ErrNoGoodAddresses) {
		return errors.New("none of the member's addresses resolves; check them in the cluster file")
	}
	if dial, ok := errors.AsType[*swarm.DialError](err); ok && len(dial.DialErrors) > 0 {
		return dial.DialErrors[0].Cause
	}
	return err
}
