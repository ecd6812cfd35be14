package p2p

import (
	"crypto/ed25519"
	"iter"
	"maps"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
)

type role int

const (
	stranger role = iota
	client
	member
)

// gate bounds a member's inbound connections by the role of their keys. Addresses
// play no part, since a crowd of clients and a member may share one.
type gate struct {
	cluster    *cluster.Cluster
	operator   ed25519.PublicKey
	handshakes *handshakes
	maxClients int
	sockets    socketShares

	mu     sync.Mutex
	roster *roster.Roster
	// The lists are oldest first.
	members     map[peer.ID][]network.Conn
	strangers   []network.Conn
	clientConns map[network.Conn]struct{}
	// clientSockets counts the clientConns that take a descriptor.
	clientSockets int
}

func newGate(c *cluster.Cluster, operator ed25519.PublicKey) *gate {
	sockets := shareSockets(OpenFileLimit(), len(c.Chain.Latest().Members))
	g := &gate{
		sockets:     sockets,
		cluster:     c,
		operator:    operator,
		handshakes:  newHandshakes(sockets.handshakes),
		maxClients:  MaxClients,
		roster:      c.Chain.Latest(),
		members:     map[peer.ID][]network.Conn{},
		clientConns: map[network.Conn]struct{}{},
	}
	for _, m := range g.roster.Members {
		g.members[cluster.PeerID(m.Key[:])] = nil
	}
	return g
}

func (g *gate) setMembers(members []cluster.Member) {
	g.mu.Lock()
	defer g.mu.Unlock()
	next := make(map[peer.ID][]network.Conn, len(members))
	for _, m := range members {
		next[m.PeerID] = g.members[m.PeerID]
		delete(g.members, m.PeerID)
	}
	former := g.members
	g.members = next
	for _, conns := range former {
		g.closeMiscast(slices.Values(conns), member)
	}
	g.closeMiscast(maps.Keys(g.clientConns), client)
	g.closeMiscast(slices.Values(g.strangers), stranger)
}

func (g *gate) setRoster(r *roster.Roster) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.roster = r
	g.closeMiscast(maps.Keys(g.clientConns), client)
	g.closeMiscast(slices.Values(g.strangers), stranger)
}

// closeMiscast makes a peer whose role has changed connect again, because its
// connection has the allowance of the old role.
func (g *gate) closeMiscast(conns iter.Seq[network.Conn], was role) {
	for conn := range conns {
		if g.roleLocked(conn.RemotePeer()) != was {
			turnAway(conn, network.ConnSupplanted)
		}
	}
}

func (g *gate) role(id peer.ID) role {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.roleLocked(id)
}

func (g *gate) roleLocked(id peer.ID) role {
	if _, ok := g.members[id]; ok {
		return member
	}
	public, ok := cluster.PeerKey(id)
	if !ok {
		return stranger
	}
	key := roster.Key(public)
	if g.roster.Writers.Allows(key) || g.cluster.MayRead(g.roster, key) || g.roster.Admins.Has(key) || public.Equal(g.operator) {
		return client
	}
	return stranger
}

func (g *gate) clients() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.clientConns)
}

// connected keeps the clients that it has and refuses one too many. For the other
// roles the newest connection is the likeliest to be of use, so the oldest goes.
func (g *gate) connected(_ network.Network, conn network.Conn) {
	// A refused connection still counts as a handshake, since it holds its
	// descriptor until the farewell is over.
	if g.keep(conn) {
		g.handshakes.finished(conn)
	} else {
		turnAway(conn, network.ConnResourceLimitExceeded)
	}
}

func (g *gate) keep(conn network.Conn) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch id := conn.RemotePeer(); g.roleLocked(id) {
	case member:
		g.members[id] = displaceOldest(g.members[id], conn, maxMemberConnections)
	case stranger:
		g.strangers = displaceOldest(g.strangers, conn, g.sockets.strangers)
	case client:
		if len(g.clientConns) >= g.maxClients || overTCP(conn) && g.clientSockets >= g.sockets.clients {
			return false
		}
		g.clientConns[conn] = struct{}{}
		if overTCP(conn) {
			g.clientSockets++
		}
	}
	return true
}

// overTCP tells the transports apart. QUIC needs no muxer, and its connections
// share one socket.
func overTCP(conn network.Conn) bool { return conn.ConnState().StreamMultiplexer != "" }

func (g *gate) disconnected(n network.Network, conn network.Conn) {
	id := conn.RemotePeer()
	if id != n.LocalPeer() && n.Connectedness(id) != network.Connected {
		// The swarm stores the key of every visitor, and never forgets one.
		n.Peerstore().RemovePeer(id)
	}
	same := func(c network.Conn) bool { return c == conn }
	g.mu.Lock()
	defer g.mu.Unlock()
	if _, kept := g.clientConns[conn]; kept && overTCP(conn) {
		g.clientSockets--
	}
	delete(g.clientConns, conn)
	g.strangers = slices.DeleteFunc(g.strangers, same)
	if conns, ok := g.members[id]; ok {
		g.members[id] = slices.DeleteFunc(conns, same)
	}
}

func displaceOldest(conns []network.Conn, newest network.Conn, most int) []network.Conn {
	if len(conns) >= most {
		turnAway(conns[0], network.ConnResourceLimitExceeded)
		conns = slices.Delete(conns, 0, 1)
	}
	return append(conns, newest)
}

// turnAway does not wait, because a farewell to a stalled peer takes seconds.
func turnAway(conn network.Conn, why network.ConnErrorCode) {
	go func() { _ = conn.CloseWithError(why) }()
}
