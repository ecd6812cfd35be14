package p2p

import (
	"io"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// handshakes bounds the TCP connections that have not yet proved a key. To refuse
// newcomers would let stalled connections keep a member out, so it cuts off the
// oldest handshake of the busiest source instead.
//
// libp2p does not report a failed handshake. Its entry stays until it is
// displaced, which costs nothing but closing it again.
type handshakes struct {
	most int

	mu      sync.Mutex
	pending []handshake // oldest first
	sources map[netip.Prefix]int
	closed  bool
}

type handshake struct {
	conn   io.Closer
	ports  string
	source netip.Prefix
	began  time.Time
}

func newHandshakes(most int) *handshakes {
	return &handshakes{most: most, sources: map[netip.Prefix]int{}}
}

func (h *handshakes) InterceptAccept(addresses network.ConnMultiaddrs) bool {
	conn, ok := addresses.(io.Closer)
	h.mu.Lock()
	defer h.mu.Unlock()
	if !ok || h.closed {
		return false
	}
	now := time.Now()
	for len(h.pending) > 0 && now.Sub(h.pending[0].began) > handshakeTimeout {
		_ = h.remove(0).Close()
	}
	if len(h.pending) >= h.most {
		most := slices.Max(slices.Collect(maps.Values(h.sources)))
		_ = h.remove(slices.IndexFunc(h.pending, func(p handshake) bool { return h.sources[p.source] == most })).Close()
	}
	remote := addresses.RemoteMultiaddr()
	p := handshake{conn: conn, ports: pairOf(addresses), source: sourceOf(remote), began: now}
	// An earlier connection between the same ports must be over.
	h.forget(p.ports)
	h.pending = append(h.pending, p)
	h.sources[p.source]++
	return true
}

func (h *handshakes) finished(addresses network.ConnMultiaddrs) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.forget(pairOf(addresses))
}

// close cuts off every handshake, so that the host need not wait for them.
func (h *handshakes) close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, p := range h.pending {
		_ = p.conn.Close()
	}
	h.closed = true
}

func (h *handshakes) forget(ports string) {
	if i := slices.IndexFunc(h.pending, func(p handshake) bool { return p.ports == ports }); i >= 0 {
		h.remove(i)
	}
}

func (h *handshakes) remove(i int) io.Closer {
	p := h.pending[i]
	h.pending = slices.Delete(h.pending, i, i+1)
	h.sources[p.source]--
	if h.sources[p.source] == 0 {
		delete(h.sources, p.source)
	}
	return p.conn
}

func pairOf(a network.ConnMultiaddrs) string {
	return string(a.RemoteMultiaddr().Bytes()) + string(a.LocalMultiaddr().Bytes())
}

// sourceOf counts an IPv6 subnet as one source, since one machine may have it all.
func sourceOf(address ma.Multiaddr) netip.Prefix {
	raw, _ := manet.ToIP(address)
	ip, _ := netip.AddrFromSlice(raw)
	ip = ip.Unmap()
	prefix, _ := ip.Prefix(min(64, ip.BitLen()))
	return prefix
}

// The rest of connmgr.ConnectionGater lets everything pass.

func (*handshakes) InterceptPeerDial(peer.ID) bool               { return true }
func (*handshakes) InterceptAddrDial(peer.ID, ma.Multiaddr) bool { return true }

func (*handshakes) InterceptSecured(network.Direction, peer.ID, network.ConnMultiaddrs) bool {
	return true
}

func (*handshakes) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }
