package servetest

import (
	"bytes"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/internal/format/wire"
)

// Response is what a server is about to send.
type Response struct {
	*wire.ClientResponse
	Body []byte
	// Withheld keeps it from being sent.
	Withheld bool
}

// Liar rewrites a correct server's responses.
type Liar struct {
	lie atomic.Pointer[func(*Response)]
}

// Lie passes every later response through f, which may be called concurrently.
func (l *Liar) Lie(f func(*Response)) { l.lie.Store(&f) }

// Wrap returns the host to give to serve.New.
func (l *Liar) Wrap(h host.Host) host.Host { return lyingHost{h, l} }

type lyingHost struct {
	host.Host
	liar *Liar
}

func (h lyingHost) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) { handle(&lyingStream{Stream: s, liar: h.liar}) })
}

type lyingStream struct {
	network.Stream
	liar    *Liar
	partial []byte
}

// Write relies on the server ending each envelope with a write.
func (s *lyingStream) Write(b []byte) (int, error) {
	s.partial = append(s.partial, b...)
	r := bytes.NewReader(s.partial)
	prefix, err := wire.ReadPrefix(r, wire.MaxResponseHeader, wire.MaxResponseBody)
	if err != nil || r.Len() < prefix.Header+prefix.Body {
		return len(b), err
	}
	envelope, err := prefix.ReadRest(r)
	s.partial = nil
	if err != nil {
		return 0, err
	}
	if lie := s.liar.lie.Load(); lie != nil {
		response := Response{ClientResponse: new(wire.ClientResponse), Body: envelope.Body}
		if err := proto.Unmarshal(envelope.Header, response.ClientResponse); err != nil {
			return 0, err
		}
		if (*lie)(&response); response.Withheld {
			return len(b), nil
		}
		envelope, err = wire.Seal(response.ClientResponse, response.Body)
		if err != nil {
			return 0, err
		}
	}
	_, err = envelope.WriteTo(s.Stream)
	return len(b), err
}
