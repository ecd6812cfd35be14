package p2p

import (
	"context"
	"errors"
	"net"
	"strings"
	"syscall"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/multiformats/go-multistream"
)

// Why a member that answers at its address is still of no use.
var (
	ErrWrongKey     = errors.New("another key answers at the member's address; check the addresses in the cluster file")
	ErrOtherCluster = errors.New("the member serves another cluster or release, or is still starting; check that both sides have the same cluster file")
	ErrFull         = errors.New("the member has no room for another connection; try again later")
)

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
