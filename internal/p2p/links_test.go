package p2p

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func numbered(i int) wire.Envelope {
	return wire.Envelope{Header: binary.BigEndian.AppendUint32(nil, uint32(i))}
}

func TestEveryKindOfAddressCarriesEnvelopesInOrder(t *testing.T) {
	t.Parallel()
	frame := make([]byte, MaxBody)
	rand.Read(frame)
	for name, pattern := range map[string]string{
		"tcp": "127.0.0.1:%d", "quic": "quic://127.0.0.1:%d",
		"dns": "localhost:%d", "dns quic": "quic://localhost:%d", "ipv6": "[::1]:%d",
	} {
		t.Run(name, func(t *testing.T) {
			if l, err := net.Listen("tcp", "[::1]:0"); err == nil {
				l.Close()
			} else if name == "ipv6" {
				t.Skip("this machine has no IPv6 loopback address")
			}
			f := newFixture(t, 2, pattern)
			one, two := f.pair(t)
			var sent []wire.Envelope
			for i := range 300 {
				sent = append(sent, numbered(i))
			}
			sent[7].Body = frame
			size := uint64(0)
			for i, e := range sent {
				size += uint64(e.Size())
				if i == 100 {
					one.SendLazy(2, slices.Values(sent[100:200]))
				} else if i < 100 || i >= 200 {
					one.Send(2, e)
				}
			}
			for i, want := range sent {
				if got := two.next(); !bytes.Equal(got.Header, want.Header) || !bytes.Equal(got.Body, want.Body) {
					t.Fatalf("envelope %d arrived as %x with %d bytes", i, got.Header, len(got.Body))
				}
			}
			exchange(t, two, 1, one)
			require.Eventually(t, "the counters", func() bool { return one.Status()[0].Sent == size && two.Status()[0].Received == size })
			if err := echo(require.Value(clientHost(t, f.clientKey()).Open(t.Context(), f.Members[0], echoProtocol))); err != nil {
				t.Fatal(err)
			}
		})
	}
}

func TestMembersThatDialAtOnceAgreeOnOneLink(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 5, "127.0.0.1:%d")
	var ends []*end
	for _, m := range f.Members {
		ends = append(ends, f.start(t, m.Number, nil))
	}
	for _, e := range ends {
		e.SetMembers(f.Members)
	}
	for i, a := range ends {
		for j, b := range ends {
			if i != j {
				awaitLink(t, a, j+1, b, i+1)
				exchange(t, a, j+1, b)
			}
		}
	}
}

func TestOneEndThatCanDialIsEnough(t *testing.T) {
	t.Parallel()
	for blind := range 2 {
		f := newFixture(t, 2, "127.0.0.1:%d")
		views := [2][]cluster.Member{slices.Clone(f.Members), slices.Clone(f.Members)}
		views[blind][1-blind].Addresses = nil
		one, two := f.start(t, 1, views[0]), f.start(t, 2, views[1])
		awaitLink(t, one, 2, two, 1)
		exchange(t, one, 2, two)
	}
}

func TestSilentLossIsFoundAndHealed(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, "127.0.0.1:%d")
	toTwo, viewOfOne := f.through(t, 2)
	toOne, viewOfTwo := f.through(t, 1)
	one, two := f.start(t, 1, viewOfOne), f.start(t, 2, viewOfTwo)
	awaitLink(t, one, 2, two, 1)
	// Only what member 1 sends is lost, whichever end dialled.
	lose := func(on bool) { toTwo.loseInbound.Store(on); toOne.loseOutbound.Store(on) }
	lose(true)
	require.Eventually(t, "both ends to notice", func() bool { return !one.linked(2) && !two.linked(1) })
	if one.Send(2, numbered(0)) {
		t.Error("Send took an envelope for a link that is down")
	}
	lose(false)
	healing := time.Now()
	awaitLink(t, one, 2, two, 1)
	t.Log("healed in", time.Since(healing))
	exchange(t, one, 2, two)
}

func TestBlockedHandlerHoldsTheSenderBackAndKeepsTheLink(t *testing.T) {
	t.Parallel()
	one, two := newFixture(t, 2, "127.0.0.1:%d").pair(t)
	body, accepted := make([]byte, 1<<20), 0
	full := time.Now()
	// Nobody reads member 2's inbox for longer than a link may be silent.
	require.Eventually(t, "the queue to stay full", func() bool {
		if one.Send(2, wire.Envelope{Header: numbered(accepted).Header, Body: body}) {
			accepted++
		}
		return time.Since(full) > maxSilence+pingInterval
	})
	if most := (maxQueuedBytes+maxMemberWindow)/len(body) + 2; accepted > most {
		t.Errorf("%d MiB were accepted for a member that reads nothing, want at most %d", accepted, most)
	}
	var started atomic.Int32
	lazy := 0
	for one.SendLazy(2, func(func(wire.Envelope) bool) { started.Add(1) }) {
		lazy++
	}
	if lazy != maxQueuedLazy || started.Load() != 0 {
		t.Errorf("%d lazy sequences were queued and %d started, want %d and 0", lazy, started.Load(), maxQueuedLazy)
	}
	for i := range accepted {
		if got := two.next(); !bytes.Equal(got.Header, numbered(i).Header) {
			t.Fatalf("envelope %d arrived as %x", i, got.Header)
		}
	}
	require.Eventually(t, "the lazy sequences", func() bool { return started.Load() == maxQueuedLazy })
	if one.linksSoFar() != 1 {
		t.Errorf("the link came up %d times", one.linksSoFar())
	}
}

func TestLinkIsReplacedAfterARefusalAndARestart(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, "127.0.0.1:%d")
	one, two := f.pair(t)
	two.mu.Lock()
	two.refuse = errors.New("nonsense")
	two.mu.Unlock()
	one.Send(2, numbered(0))
	require.Eventually(t, "a second link", func() bool { return one.linksSoFar() == 2 && two.linksSoFar() == 2 })
	exchange(t, one, 2, two)

	two.stop()
	require.Eventually(t, "the link to drop", func() bool { return !one.linked(2) })
	two = f.start(t, 2, f.Members)
	awaitLink(t, one, 2, two, 1)
	exchange(t, one, 2, two)
}

func TestSetMembers(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 3, "127.0.0.1:%d")
	one, two, three := f.start(t, 1, f.Members[:2]), f.start(t, 2, f.Members[:2]), f.start(t, 3, f.Members)
	awaitLink(t, one, 2, two, 1)
	require.Eventually(t, "member 3 to be refused", func() bool { return three.Status()[0].Err != nil })
	if one.linked(3) {
		t.Fatal("a link to a peer that is no member")
	}
	one.SetMembers(f.Members)
	awaitLink(t, one, 3, three, 1)
	exchange(t, three, 1, one)
	if two.linksSoFar() != 1 {
		t.Error("adding member 3 disturbed the link to member 2")
	}
	one.SetMembers([]cluster.Member{f.Members[0], f.Members[2]})
	require.Eventually(t, "member 2 to be dropped", func() bool { return !one.linked(2) && !two.linked(1) })
	if one.Send(2, numbered(0)) || len(one.Status()) != 1 {
		t.Errorf("member 2 is still known: %+v", one.Status())
	}
}

func TestOnlyMembersOfThisClusterGetALink(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, "127.0.0.1:%d")
	one := f.start(t, 1, f.Members)
	s, err := clientHost(t, f.clientKey()).Open(t.Context(), f.Members[0], MemberProtocol(f.ID))
	if err == nil {
		_, err = s.Read(make([]byte, 1))
	}
	if refusal, ok := errors.AsType[*network.StreamError](err); !ok || refusal.ErrorCode != network.StreamGated {
		t.Errorf("a client on the member protocol got %v", err)
	}
	startEnd(t, f.host(t, 2), [32]byte{1}, f.Members)
	require.Eventually(t, "the mismatch to be named", func() bool { return errors.Is(one.Status()[0].Err, ErrOtherCluster) })
	if one.linksSoFar() != 0 {
		t.Error("a link came up")
	}
}

func TestOversizedEnvelopes(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, "127.0.0.1:%d")
	one := f.start(t, 1, f.Members)
	s := require.Value(clientHost(t, f.options(2).Key).Open(t.Context(), f.Members[0], MemberProtocol(f.ID)))
	require.Value(wire.Envelope{}.WriteTo(s))
	require.Eventually(t, "the link", func() bool { return one.linked(2) })
	if one.Send(2, wire.Envelope{Body: make([]byte, MaxBody+1)}) || one.Send(2, wire.Envelope{}) {
		t.Error("Send took an envelope that no member would")
	}
	require.Value(s.Write(binary.BigEndian.AppendUint64(nil, MaxBody+1)))
	_, _ = io.Copy(io.Discard, s)
	require.Eventually(t, "the link to drop", func() bool { return !one.linked(2) })
}

// BenchmarkLink measures one link over loopback, with both ends in this process.
func BenchmarkLink(b *testing.B) {
	for _, c := range []struct {
		name, pattern string
		security      protocol.ID
	}{
		{"tls", "127.0.0.1:%d", bothSecurities[0]},
		{"noise", "127.0.0.1:%d", bothSecurities[1]},
		{"quic", "quic://127.0.0.1:%d", bothSecurities[0]},
	} {
		for name, size := range map[string]int{"256B": 256, "1MiB": 1 << 20} {
			b.Run(c.name+"/"+name, func(b *testing.B) {
				f := newFixture(b, 2, c.pattern)
				var ends [2]*end
				for i, m := range f.Members {
					h := require.Value(newHost(f.options(m.Number).Key, newGate(f.Cluster, nil), []protocol.ID{c.security}))
					if err := h.listen(b.Context(), MemberOptions{Listen: m.Addresses[:1]}); err != nil {
						b.Fatal(err)
					}
					ends[i] = startEnd(b, h, f.ID, f.Members)
				}
				awaitLink(b, ends[0], 2, ends[1], 1)
				e := wire.Envelope{Body: make([]byte, size)}
				ends[0].SendLazy(2, func(yield func(wire.Envelope) bool) {
					for yield(e) {
					}
				})
				b.SetBytes(int64(size))
				for b.Loop() {
					<-ends[1].inbox
				}
			})
		}
	}
}
