package logsim

import (
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/sim"
)

// link is one end of a connection, to one life of another host.
type link struct {
	peer *host
	life int
}

func (h *host) lists(other *host) bool {
	if h.liar != nil && h.replica != nil && h.liar.courts(other) {
		return true
	}
	return slices.ContainsFunc(h.listed, func(m roster.Member) bool { return m.Number == other.number && m.Key == other.key })
}

// relinkAll lets every host notice, in its own time, that one has changed.
func (r *run) relinkAll() {
	for _, h := range r.hosts {
		h.later(r.Between(0, 2*sim.Latency), h.relink)
	}
}

// relink links the host to those that are up, if each lists the other.
func (h *host) relink() {
	wanted := func(peer *host) bool { return peer != h && h.lists(peer) && peer.lists(h) }
	for _, l := range slices.Clone(h.links) {
		if l.life != l.peer.life || !wanted(l.peer) {
			h.unlink(l.peer)
		}
	}
	for _, peer := range h.hosts {
		if wanted(peer) && h.linkTo(peer.number) == nil {
			h.links = append(h.links, link{peer, peer.life})
			h.replica.Connected(peer.number)
		}
	}
}

func (h *host) unlink(peer *host) {
	if h.linkTo(peer.number) == peer {
		h.links = slices.DeleteFunc(h.links, func(l link) bool { return l.peer == peer })
		h.replica.Disconnected(peer.number)
	}
}

// hangUp breaks a connection, which both ends then make again.
func (h *host) hangUp(peer *host) {
	h.unlink(peer)
	peer.unlink(h)
	h.later(h.Between(0, timeout), h.relink)
	peer.later(h.Between(0, timeout), peer.relink)
}

func (h *host) linkTo(member int) *host {
	for _, l := range h.links {
		if l.peer.number == member {
			return l.peer
		}
	}
	return nil
}

func (h *host) transmit(e replica.Effects) {
	for _, out := range e.Send {
		h.send(out.To, out.Envelope)
	}
	for _, answer := range e.Serve {
		h.Count("pull answered")
		for envelope := range answer.Envelopes {
			h.send(answer.To, envelope)
		}
	}
	if e.Links != nil {
		h.listed = e.Links
		h.relinkAll()
	}
}

func (h *host) send(member int, e wire.Envelope) {
	peer, ok := h.linkTo(member), true
	if peer != nil && h.liar != nil {
		e, ok = h.liar.tamper(peer, e)
	}
	if peer != nil && ok {
		h.peers.Send(h.party, peer.party, e)
	}
}

func (h *host) receive(from *host, e wire.Envelope) {
	if h.linkTo(from.number) != from {
		return
	}
	if h.liar != nil && from.liar == nil {
		h.liar.overhear(from, e)
	}
	m, err := h.replica.Decode(e)
	switch {
	case err == nil:
		h.replica.Receive(from.number, m)
		h.wake()
	case h.astray != nil || from.astray != nil || h.liar != nil:
		// On the other side of a restart, a stream's number may be another member's.
		h.hangUp(from)
	case from.liar == nil:
		h.Fail("no false accusation", "member %d refuses a message from member %d: %v", h.number, from.number, err)
	default:
		h.Count("liar: message refused")
		h.hangUp(from)
	}
}

// describe labels a message in a trace.
func describe(e wire.Envelope) string {
	var m wire.MemberMessage
	if proto.Unmarshal(e.Header, &m) != nil {
		return "garbage"
	}
	switch kind := m.GetKind().(type) {
	case *wire.MemberMessage_Frame:
		return fmt.Sprintf("frame %d.%d%s", kind.Frame.GetStream(), kind.Frame.GetPosition(), describePayload(atomicbcast.ParsePayload(e.Body)))
	case *wire.MemberMessage_Pull:
		return fmt.Sprintf("pull %d.%d", kind.Pull.GetStream(), kind.Pull.GetFirst())
	case *wire.MemberMessage_Report:
		text := fmt.Sprintf("report: epoch %d, decided %d, pruned %d, holds", kind.Report.GetEpoch(), kind.Report.GetDecided(), kind.Report.GetPruned())
		for _, h := range kind.Report.GetHoldings() {
			text += fmt.Sprintf(" %d.%d", h.GetStream(), h.GetLast())
		}
		return text + describeBlackout(kind.Report.GetBlackout())
	case *wire.MemberMessage_Checkpoint:
		return fmt.Sprintf("signature for size %d", kind.Checkpoint.GetSubject())
	case *wire.MemberMessage_Record:
		return strings.ToLower(strings.TrimPrefix(kind.Record.GetKind().String(), "KIND_"))
	case *wire.MemberMessage_SnapshotPull:
		return "pull snapshot"
	case *wire.MemberMessage_SnapshotOffer:
		return "snapshot manifest"
	case *wire.MemberMessage_ChunkPull:
		return fmt.Sprintf("pull chunk %d of snapshot %d", kind.ChunkPull.GetIndex(), kind.ChunkPull.GetInstance())
	case *wire.MemberMessage_Chunk:
		return fmt.Sprintf("chunk %d of snapshot %d, %d bytes", kind.Chunk.GetIndex(), kind.Chunk.GetInstance(), len(e.Body))
	}
	return "unknown message"
}

func describePayload(p *atomicbcast.Payload) string {
	var b strings.Builder
	say := func(about string, m consensus.Message, value string) {
		if m.Bottom {
			value = "⊥"
		}
		fmt.Fprintf(&b, ", %s phase%d(%d, %s)", about, m.Phase, m.Round, value)
	}
	for _, v := range p.Votes() {
		say(fmt.Sprintf("instance %d", v.Instance), v.Message, fmt.Sprintf("%d", []byte(v.Value)))
	}
	for _, m := range p.Motions() {
		say(m.Topic.Name, m.Message, m.Value)
	}
	if n := len(p.Batches()); n > 0 {
		fmt.Fprintf(&b, ", batches: %d", n)
	}
	return b.String()
}

func describeBlackout(b *wire.Blackout) (text string) {
	if b != nil && b.Gap != nil {
		text = fmt.Sprintf(", has a gap at id %d", b.GetGap())
	}
	if s, err := roster.ParseSignedRestart(b.GetRestart()); err == nil {
		text += fmt.Sprintf(", would restart after instance %d with", s.Instance)
		for _, stream := range s.Streams {
			text += fmt.Sprintf(" member %d at id %d", stream.Member, stream.Origin.ID)
		}
		if len(s.Signatures) > 0 {
			text += ", signed"
		}
	}
	return text
}
