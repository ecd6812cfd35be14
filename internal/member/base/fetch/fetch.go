// Package fetch asks other members for pieces of a base, by the client protocol.
package fetch

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/base"
	"github.com/pawl-bft/pawl/internal/p2p"
)

// pieceTimeout bounds the wait for one piece from one member.
const pieceTimeout = 30 * time.Second

// Peers fetches under a member's node key. Use it from one goroutine.
//
// It dials from a host of its own. The member's host would open its streams on the
// connection of a link, whose other end may serve none.
type Peers struct {
	protocol protocol.ID
	key      ed25519.PrivateKey
	members  func() ([]cluster.Member, error)

	// host is nil between passes.
	host  *p2p.Host
	turns turns
}

// New returns a fetcher. members lists those to ask, at the time of each call.
func New(clusterID [32]byte, key ed25519.PrivateKey, members func() ([]cluster.Member, error)) *Peers {
	return &Peers{protocol: protocol.ID(wire.ClientProtocol(clusterID)), key: key, members: members}
}

// HangUp drops the connections. A later Fetch dials again.
func (p *Peers) HangUp() {
	if p.host != nil {
		_ = p.host.Close() // Nothing is in flight.
		p.host = nil
	}
}

// Fetch implements base.Fetch. It asks each member at most once.
func (p *Peers) Fetch(ctx context.Context, piece base.Piece, good func([]byte) bool) ([]byte, error) {
	members, err := p.members()
	if err == nil && p.host == nil {
		p.host, err = p2p.NewClientHost(p.key)
	}
	if err != nil {
		return nil, err
	}
	if len(members) == 0 {
		return nil, errors.New("there is no other member")
	}
	var failures []error
	for _, m := range p.turns.order(members) {
		began := time.Now()
		content, err := p.ask(ctx, m, piece)
		if err == nil && good(content) {
			p.turns.served(m, time.Since(began))
			return content, nil
		} else if err == nil {
			err = errors.New("its piece does not match the hash")
		}
		failures = append(failures, fmt.Errorf("member %d: %w", m.Number, err))
		p.turns.failed(m)
	}
	return nil, errors.Join(failures...)
}

func (p *Peers) ask(ctx context.Context, m cluster.Member, piece base.Piece) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, pieceTimeout)
	defer cancel()
	part := &wire.CopyRequest_Base_{Base: &wire.CopyRequest_Base{File: uint32(piece.File), Index: piece.Index}}
	request, err := wire.Seal(&wire.ClientRequest{Call: &wire.ClientRequest_Copy{Copy: &wire.CopyRequest{Part: part}}}, nil)
	if err != nil {
		return nil, err
	}
	stream, err := p.host.Open(ctx, m, p.protocol)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = stream.Reset() })
	if _, err := request.WriteTo(stream); err != nil {
		return nil, err
	}
	for in := bufio.NewReader(stream); ; {
		envelope, err := wire.Read(in, wire.MaxResponseHeader, wire.MaxResponseBody)
		if err != nil {
			return nil, err
		}
		var response wire.ClientResponse
		if err := proto.Unmarshal(envelope.Header, &response); err != nil {
			return nil, err
		}
		if refusal := response.GetRefusal(); refusal != nil {
			return nil, fmt.Errorf("it refuses: %.200q", refusal.GetDetail())
		}
		if response.GetAnswer() != nil { // Otherwise it is a heartbeat.
			return envelope.Body, nil
		}
	}
}
