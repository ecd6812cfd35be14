package p2p

import (
	"cmp"
	"fmt"
	"iter"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// Handler hears from the other members. All calls about one member come from one
// goroutine, in the order Up, any number of Receive, Down. Calls about different
// members are concurrent.
type Handler interface {
	// Up reports a new link. What was sent on earlier ones may have been lost.
	Up(member int)
	// Receive hands over an envelope, which the handler keeps. Blocking holds the
	// sender back, and also Links.Close. An error drops the link.
	Receive(member int, e wire.Envelope) error
	// Down reports that the link is gone.
	Down(member int)
}

// Links keeps one ordered, two-way link to each other member, and replaces those
// that fail. Only members can open one. It is safe for concurrent use, also from
// the handler.
type Links struct {
	host     *Host
	protocol protocol.ID
	handler  Handler
	logger   *slog.Logger

	// peers is replaced whole, so that sending takes no lock on it.
	peers   atomic.Pointer[map[int]*remote]
	mu      sync.Mutex
	closed  bool
	retired map[int]*remote
	running sync.WaitGroup
}

// LinkStatus describes the link to one member.
type LinkStatus struct {
	Member int
	Up     bool
	// Err is why the link is down, if that is known.
	Err error
	// Sent and Received count envelopes' bytes, over all links so far.
	Sent, Received uint64
	// Queued counts the bytes that wait to be sent.
	Queued int
}

// MemberProtocol is the id of the protocol between a cluster's members.
func MemberProtocol(clusterID [32]byte) protocol.ID {
	return protocol.ID(fmt.Sprintf("/pawl/%x/member/1", clusterID))
}

// NewLinks serves the member protocol on a member's host. Nothing happens, and
// the handler is not called, until SetMembers is. The logger may be nil.
func NewLinks(h *Host, clusterID [32]byte, handler Handler, logger *slog.Logger) *Links {
	l := &Links{
		host:     h,
		protocol: MemberProtocol(clusterID),
		handler:  handler,
		logger:   cmp.Or(logger, slog.New(slog.DiscardHandler)),
		retired:  map[int]*remote{},
	}
	l.peers.Store(&map[int]*remote{})
	h.SetStreamHandler(l.protocol, l.accept)
	return l
}

// SetMembers names the members to be linked to, among which this one is skipped.
// The link to a member whose key and addresses are unchanged stays up. It does
// not wait for the handler.
func (l *Links) SetMembers(members []cluster.Member) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.closed {
		l.setMembers(members)
	}
}

func (l *Links) setMembers(members []cluster.Member) {
	l.host.gate.setMembers(members)
	next := make(map[int]*remote, len(members))
	for number, r := range *l.peers.Load() {
		if slices.ContainsFunc(members, r.is) {
			next[number] = r
		} else {
			r.stop()
			l.retired[number] = r
		}
	}
	var added []*remote
	for _, m := range members {
		if next[m.Number] == nil && m.PeerID != l.host.ID() {
			next[m.Number] = newRemote(l, m)
			added = append(added, next[m.Number])
		}
	}
	l.peers.Store(&next)
	for _, r := range added {
		earlier := l.retired[r.member.Number]
		delete(l.retired, r.member.Number)
		l.running.Go(func() {
			if earlier != nil {
				// Its Down must come before the next Up.
				<-earlier.done
			}
			r.run()
		})
	}
}

// Send queues an envelope, which must not change afterwards, and never blocks. It
// reports false, and drops the envelope, if the link is down or its queue is
// full. An envelope must not be empty, nor exceed MaxHeader or MaxBody.
func (l *Links) Send(member int, e wire.Envelope) bool {
	q := l.queue(member)
	return q != nil && sendable(e) && q.push(item{envelope: e})
}

// SendLazy queues envelopes that are produced only when their turn comes, on the
// link's writing goroutine, so that a long answer takes no room while it waits.
// It reports false if the link is down or too many are waiting. If the link fails
// first, the sequence is never started.
func (l *Links) SendLazy(member int, envelopes iter.Seq[wire.Envelope]) bool {
	q := l.queue(member)
	return q != nil && q.push(item{lazy: envelopes})
}

// Status describes every link, by rising member number.
func (l *Links) Status() []LinkStatus {
	var all []LinkStatus
	for _, r := range *l.peers.Load() {
		all = append(all, r.status())
	}
	slices.SortFunc(all, func(a, b LinkStatus) int { return cmp.Compare(a.Member, b.Member) })
	return all
}

// Close drops every link, and returns once the handler has been called for the
// last time. It leaves the host open.
func (l *Links) Close() {
	l.mu.Lock()
	l.closed = true
	l.host.RemoveStreamHandler(l.protocol)
	l.setMembers(nil)
	l.mu.Unlock()
	l.running.Wait()
}

func (l *Links) queue(member int) *queue {
	if r := (*l.peers.Load())[member]; r != nil {
		return r.queue.Load()
	}
	return nil
}

func (l *Links) accept(s network.Stream) {
	for _, r := range *l.peers.Load() {
		if r.member.PeerID == s.Conn().RemotePeer() {
			r.offer(&link{stream: s, conn: s.Conn(), inbound: true})
			return
		}
	}
	_ = s.ResetWithError(network.StreamGated)
}
