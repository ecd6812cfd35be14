package serve_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/serve"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/p2p"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

var (
	writer, reader, second = cluster.NewKey(), cluster.NewKey(), cluster.NewKey()

	submit = &wire.ClientRequest{Call: &wire.ClientRequest_Submit{Submit: &wire.SubmitRequest{}}}
	read   = &wire.ClientRequest{Call: &wire.ClientRequest_Read{Read: &wire.ReadRequest{}}}
	status = &wire.ClientRequest{Call: &wire.ClientRequest_Status{Status: &wire.StatusRequest{}}}
)

func start(t *testing.T, server func(serve.Options) *serve.Server) *servetest.Cluster {
	t.Parallel()
	return servetest.Start(t, servetest.Options{Serve: server, Setup: setup.Options{
		Nodes:   1,
		Writers: cluster.Only(cluster.PublicKey(writer), cluster.PublicKey(second)),
		Readers: cluster.Only(cluster.PublicKey(reader), cluster.PublicKey(second)),
	}})
}

// stream speaks the protocol by hand, on a connection of its own.
type stream struct {
	network.Stream
}

func dial(t *testing.T, c *servetest.Cluster, key ed25519.PrivateKey) stream {
	t.Helper()
	host, err := p2p.NewClientHost(key)
	require.NoError(t, err)
	t.Cleanup(func() { _ = host.Close() })
	s, err := host.Open(t.Context(), c.File.Members[0], protocol.ID(wire.ClientProtocol(c.File.ID)))
	require.NoError(t, err)
	return stream{s}
}

func encode(request *wire.ClientRequest, body []byte) []byte {
	envelope, _ := wire.Seal(request, body)
	var b bytes.Buffer
	_, _ = envelope.WriteTo(&b)
	return b.Bytes()
}

// send leaves a failure to show in the answer.
func (s stream) send(b []byte) stream {
	_, _ = s.Write(b)
	return s
}

// answer returns nil if the stream ends first.
func (s stream) answer() *wire.ClientResponse {
	for {
		envelope, err := wire.Read(s, wire.MaxResponseHeader, wire.MaxResponseBody)
		response := new(wire.ClientResponse)
		if err != nil || proto.Unmarshal(envelope.Header, response) != nil {
			return nil
		}
		if response.GetAnswer() != nil {
			return response
		}
	}
}

func batch(c *servetest.Cluster, key ed25519.PrivateKey, kind atomicbcast.Kind, size int) []byte {
	h := atomicbcast.BatchHeader{Kind: kind, Session: atomicbcast.Session{Client: atomicbcast.ClientKey(cluster.PublicKey(key)), Nonce: rand.Uint64()}}
	b, _ := atomicbcast.NewBatch(c.File.ID, h, [][]byte{make([]byte, size)}, func(s []byte) []byte { return ed25519.Sign(key, s) })
	return b.Bytes()
}

func TestBadRequestsNeverReachTheBackend(t *testing.T) {
	c, stranger := start(t, nil), cluster.NewKey()
	forged := batch(c, writer, atomicbcast.Plain, 10)
	forged[len(forged)-1] ^= 1
	agree := &wire.ClientRequest{Call: &wire.ClientRequest_Agree{Agree: &wire.AgreeRequest{}}}
	receipt := &wire.ClientRequest{Call: &wire.ClientRequest_Receipt{Receipt: &wire.ReceiptRequest{}}}
	const notAllowed, invalid = wire.Refusal_NOT_ALLOWED, wire.Refusal_INVALID
	for name, test := range map[string]struct {
		key     ed25519.PrivateKey
		request []byte
		want    wire.Refusal_Reason
	}{
		"a stranger asks":             {stranger, encode(status, nil), notAllowed},
		"a reader writes":             {reader, encode(submit, batch(c, reader, atomicbcast.Plain, 1)), notAllowed},
		"a writer relays a stranger":  {writer, encode(submit, batch(c, stranger, atomicbcast.Plain, 1)), notAllowed},
		"a writer changes the roster": {writer, encode(submit, batch(c, writer, atomicbcast.Change, 1)), notAllowed},
		"a writer reads":              {writer, encode(read, nil), notAllowed},
		"a writer wants a receipt":    {writer, encode(receipt, nil), notAllowed},
		"a writer agrees":             {writer, encode(agree, nil), notAllowed},
		"a forged batch":              {writer, encode(submit, forged), invalid},
		"no batch":                    {writer, encode(submit, []byte("junk")), invalid},
		"an oversized body":           {writer, binary.BigEndian.AppendUint64(nil, limit.BatchSize+1), invalid},
		"garbage":                     {writer, []byte("GET / HTTP/1.1\r\n\r\n"), invalid},
		"no call":                     {writer, encode(&wire.ClientRequest{}, nil), invalid},
		"a read with a body":          {reader, encode(read, []byte("x")), invalid},
	} {
		if got := dial(t, c, test.key).send(test.request).answer(); got.GetRefusal().GetReason() != test.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
	if m := c.Members[0]; m.Received.Load() != 0 || m.Server.Load().AdmittedBytes != 0 {
		t.Errorf("%d batches got through, and the load is %+v", m.Received.Load(), m.Server.Load())
	}
}

func TestStalledStreamsAreDropped(t *testing.T) {
	c := start(t, serve.Hasty(200*time.Millisecond, time.Minute))
	whole := encode(submit, batch(c, writer, atomicbcast.Plain, limit.MessageSize))
	for _, sent := range []int{0, 3, 9, 100_000} {
		if got := dial(t, c, writer).send(whole[:sent]).answer(); got != nil {
			t.Errorf("stalled after %d bytes: got %v", sent, got)
		}
	}
	dripping := dial(t, c, writer).send(whole[:100])
	require.Eventually(t, "a dripping stream is dropped", func() bool {
		_, err := dripping.Write([]byte{0})
		return err != nil
	})
	require.Eventually(t, "nothing is held", func() bool { return c.Members[0].Server.Load() == serve.Load{} })
}

func TestStalledSendersAndReadersHoldUpNobody(t *testing.T) {
	c := start(t, serve.Hasty(time.Hour, time.Hour))
	whole := encode(submit, batch(c, writer, atomicbcast.Plain, limit.MessageSize))
	dial(t, c, writer).send(whole).answer()
	// A client's receive window would swallow a page, so the stall is made here.
	var readersStall atomic.Bool
	readersStall.Store(true)
	c.Members[0].Lie(func(r *servetest.Response) {
		if r.GetRead() != nil && readersStall.Load() {
			<-t.Context().Done()
		}
	})
	const stalled = 70 // more than any budget has room for
	for range stalled {
		dial(t, c, writer).send(whole[:100])
		dial(t, c, reader).send(encode(read, nil))
	}
	require.Eventually(t, "all have stalled", func() bool { return c.Members[0].Server.Load().Streams > 2*stalled })
	readersStall.Store(false)
	if dial(t, c, writer).send(encode(submit, batch(c, writer, atomicbcast.Plain, 256))).answer().GetSubmit() == nil {
		t.Error("a small batch under the same key was not acknowledged")
	}
	if dial(t, c, second).send(encode(submit, batch(c, second, atomicbcast.Plain, limit.MessageSize))).answer().GetSubmit() == nil {
		t.Error("a large batch under another key was not acknowledged")
	}
	if dial(t, c, second).send(encode(read, nil)).answer().GetRead() == nil {
		t.Error("another reader was not served")
	}
}

func TestAFullMemberPushesBackThenRefuses(t *testing.T) {
	c := start(t, serve.Hasty(time.Minute, 200*time.Millisecond))
	server := c.Members[0].Server
	c.Gate.Lock()
	s, request := dial(t, c, writer), encode(submit, batch(c, writer, atomicbcast.Plain, limit.MessageSize))
	go func() {
		for range 100 {
			s.send(request)
		}
	}()
	require.Eventually(t, "no room is left for a whole message", func() bool { return server.Load().AdmittedBytes > limit.WindowWeight+limit.FrameSize-limit.MessageSize })
	got := dial(t, c, second).send(encode(submit, batch(c, second, atomicbcast.Plain, limit.MessageSize))).answer()
	if got.GetRefusal().GetReason() != wire.Refusal_OVERLOADED || c.Members[0].Received.Load() > 64 {
		t.Errorf("got %v after %d batches", got, c.Members[0].Received.Load())
	}
	c.Gate.Unlock()
	if s.answer().GetSubmit() == nil {
		t.Error("the admitted batches were not acknowledged")
	}
	_ = s.Reset()
	require.Eventually(t, "the budget is free", func() bool { return server.Load().AdmittedBytes == 0 })
}

func TestManyClientsShareOneKey(t *testing.T) {
	const clients = 500
	c := start(t, serve.Hasty(time.Minute, time.Minute))
	var streams []stream
	for range clients {
		streams = append(streams, dial(t, c, writer))
	}
	var all sync.WaitGroup
	for _, s := range streams {
		all.Go(func() {
			if got := s.send(encode(submit, batch(c, writer, atomicbcast.Plain, 256))).answer(); got.GetSubmit() == nil {
				t.Errorf("got %v", got)
			}
		})
	}
	if all.Wait(); c.Log.Batches() != clients {
		t.Errorf("%d batches were ordered", c.Log.Batches())
	}
}
