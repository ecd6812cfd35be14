package logsim

import (
	"bytes"
	"maps"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
)

// restart is one that some correct member has signed.
//
// The oracle writes down every decision as soon as a correct member makes it. A
// restart may abandon the newest ones. So when the first member obeys a restart,
// the oracle checks that they bound nobody, and takes them out of its history.
type restart struct {
	roster.Restart
	// members is the roster of its epoch, and lastStream that epoch's highest stream.
	members    *roster.Roster
	lastStream int
	signers    []*host
}

// parseRestart decodes a statement, if it is that of a restart.
func parseRestart(statement []byte) (roster.Restart, bool) {
	var empty codec.Writer
	roster.Restart{}.Encode(&empty)
	body, ok := bytes.CutPrefix(statement, bytes.TrimSuffix(roster.Restart{}.Statement(cluster), empty))
	if !ok {
		return roster.Restart{}, false
	}
	return roster.DecodeRestart(codec.NewReader(body)), true
}

// signedRestart records a correct member's signature.
func (o *oracle) signedRestart(h *host, signed roster.Restart) {
	o.Note(h.party, "signs a restart of epoch %d after instance %d", signed.Epoch, signed.Instance)
	i := slices.IndexFunc(o.restarts, func(s *restart) bool { return bytes.Equal(s.Statement(cluster), signed.Statement(cluster)) })
	if i < 0 {
		i = len(o.restarts)
		o.restarts = append(o.restarts, &restart{Restart: signed, members: h.replica.Roster(), lastStream: slices.Max(h.replica.Streams())})
	}
	o.restarts[i].signers = append(o.restarts[i].signers, h)
}

// binds reports whether every correct member has signed the restart, or all but
// those that one waiver names.
func (o *oracle) binds(s *restart) bool {
	var missing []int
	for _, m := range s.members.Members {
		if h := o.hostOf(m); h.liar == nil && !slices.Contains(s.signers, h) {
			missing = append(missing, m.Number)
		}
	}
	return len(missing) == 0 || o.admin.waived(s.Epoch, missing...)
}

// mayLeaveOut reports whether the restart may undo what the member has decided. That
// is so if it was waived in that epoch, has lost data, or had been removed before.
func (o *oracle) mayLeaveOut(s *restart, h *host) bool {
	if !s.members.Seats(h.number, h.key) && h.joined <= s.members.Version {
		return true
	}
	return h.trouble.forgetful || (s.members.Seats(h.number, h.key) && o.admin.waived(s.Epoch, h.number))
}

// skipped checks that the member may pass over the instances up to last.
func (o *oracle) skipped(h *host, last uint64) {
	for ; h.decided < last; h.decided++ {
		if o.abandoned[h.decided+1] != nil {
			continue
		}
		i := slices.IndexFunc(o.restarts, func(s *restart) bool { return s.Instance == h.decided && o.binds(s) })
		if i < 0 {
			o.Fail("restart", "member %d abandons instance %d, and the correct members have not signed that", h.number, h.decided+1)
		}
		o.complete(o.restarts[i])
	}
}

// complete takes what lies beyond the restart out of the history.
func (o *oracle) complete(s *restart) {
	o.Count("restart after a blackout")
	o.abandoned[s.Instance+1] = s
	if size := s.Checkpoint.Size; size < o.acknowledgedSize {
		o.Fail("restart", "the cluster restarts at index %d, and a client has a receipt up to %d", size, o.acknowledgedSize)
	}
	for _, h := range o.hosts {
		if h.liar == nil && h.astray == nil && max(h.decided, h.promises.durable) > s.Instance {
			o.strayed(h, s)
		}
	}
	if _, decided := o.cuts[s.Instance+1]; decided {
		o.Count("restart: decision abandoned")
	}
	beyond := func(instance uint64) bool { return instance > s.Instance }
	maps.DeleteFunc(o.cuts, func(instance uint64, _ string) bool { return beyond(instance) })
	maps.DeleteFunc(o.snapshots, func(instance uint64, _ [32]byte) bool { return beyond(instance) })
	maps.DeleteFunc(o.grew, func(_ uint64, d *atomicbcast.Decision) bool { return beyond(d.Instance) })
	maps.DeleteFunc(o.streams, func(id frameID, _ frameFacts) bool { return id.stream > s.lastStream })
	for _, t := range o.topics {
		if beyond(o.agreedIn[t.Topic]) {
			delete(o.agreedIn, t.Topic)
			t.decision, t.told = nil, nil
		}
	}
	o.truncate(s.Checkpoint.Size)
	o.admin.restarted()
}

// strayed notes that the member has decided the instance that a restart abandons.
// The oracle ignores it from then on, and waits for it to say that it was left out.
func (o *oracle) strayed(h *host, s *restart) {
	if !o.mayLeaveOut(s, h) {
		o.Fail("restart", "member %d has decided instance %d, which the restart of epoch %d abandons", h.number, s.Instance+1, s.Epoch)
	}
	o.Count("restart: member left out")
	o.Note(h.party, "is left out by the restart of epoch %d", s.Epoch)
	h.astray = s
}

// locate finds out on which side of a restart a member has come back from a crash.
func (o *oracle) locate(h *host) {
	status := h.replica.Status()
	h.decided = status.Decided
	// It may have lost the abandoned decision, or have installed a later snapshot.
	if s := h.astray; s != nil && (h.decided <= s.Instance || h.replica.Store().Base().Instance > s.Instance) {
		h.astray, h.promises = nil, promises{}
	}
	// A decision that begins an epoch also adds an entry, and a restart adds none.
	obeyed := func(s *restart) bool {
		return status.Epoch == s.Epoch+1 && status.Decided == s.Instance+1 && status.Size == s.Checkpoint.Size
	}
	switch s := o.abandoned[h.decided]; {
	case h.astray != nil:
	case s != nil && !obeyed(s):
		o.strayed(h, s)
	case s == nil && slices.ContainsFunc(o.restarts, obeyed):
		h.decided--
		o.skipped(h, status.Decided)
	}
}
