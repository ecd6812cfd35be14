package logsim

import (
	"io/fs"
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/sim"
)

// blackout is the adversary that owns no member, but cuts the power to many at
// once in a cluster without journals.
const blackout = "blackout"

// A crash point is one of these, or comes before a vfs.Op.
const (
	beforeJournal     = "before the journal"
	beforeCertificate = "between journal and certificate"
	afterCertificate  = "after the certificate"
	afterCheckpoint   = "after signing a checkpoint"
)

var diskPoints = func() map[vfs.Op]string {
	points := map[vfs.Op]string{}
	for _, op := range diskOps {
		points[op] = "before " + string(op)
	}
	return points
}()

var diskOps = []vfs.Op{vfs.OpCreate, vfs.OpWrite, vfs.OpTruncate, vfs.OpSync, vfs.OpRename, vfs.OpRemove, vfs.OpSyncDir}

// trouble is the benign faults of one host.
type trouble struct {
	// The host crashes when it has passed point that many more times.
	point  string
	passes int
	// down keeps a process that has crashed in mid-call from writing on.
	down bool
	// away keeps the host down, also after the storm.
	away bool

	fullUntil, diskStalls, wormholeStalls time.Time
	lostAnswers                           float64
	// skew is how far its clock has jumped.
	skew time.Duration
	// forgetful marks a host that may have lost what it had synced, and rotten one
	// with a flipped bit. rebuild is what its replica has asked for.
	forgetful, rotten, rebuild bool
}

// planFaults spreads faults over the storm. As far as the liars leave room, correct
// members may lose data that they had synced, or go away. Each then counts as one of
// the f.
func (r *run) planFaults() {
	correct := r.seated()
	liars := r.Nodes - len(correct)
	spare := consensus.Faults(r.Nodes) - liars
	faults := []func(*host){
		(*host).arm, (*host).arm, (*host).arm, (*host).crashNow,
		(*host).fillDisk, (*host).stall, (*host).jumpClock, (*host).flap,
	}
	for range sim.Pick(r.World, 0, 2, 5, 10) {
		r.After(r.Between(0, r.Storm()), func() { sim.Pick(r.World, faults...)(sim.Pick(r.World, r.seated()...)) })
	}
	if r.Chance(0.15) || r.Adversary == blackout || r.Adversary == falseRestart || (r.journals < 1 && r.Chance(0.4)) {
		for range 1 + r.Rand.IntN(2) {
			share := sim.Pick(r.World, 0.4, 1)
			r.After(r.Between(0, r.Storm()), func() { r.cutPower(share) })
		}
	}
	if r.Chance(0.15) || r.Adversary == falseChunks || r.Adversary == withheldSignatures {
		r.leaveBehind(sim.Pick(r.World, correct...))
	}
	switch {
	case r.Adversary == wrongApplication:
		r.planQuirks()
	case r.plot != nil && r.plot.stall == hideForNewcomer:
		r.admin.addsAfterRestart = true
	case r.mayMisplaceFolders():
		r.planWrongFolders()
	case r.Chance(0.2) || r.Adversary == falseSupport:
		r.admin.planChanges()
	case spare > 0 && r.journals < 1 && r.Chance(0.6):
		r.planAbsences(spare, liars > 0)
	case spare > 0 && r.Chance(0.7):
		sim.Pick(r.World, (*host).planOldCopy, (*host).planRot, (*host).planOldCopy, (*host).planRot, (*host).planLostDisk)(sim.Pick(r.World, correct...))
	}
}

func (h *host) beforeWrite(op vfs.Op, _ string) error {
	if h.trouble.down || h.crashesAt(diskPoints[op]) {
		return fs.ErrClosed
	}
	if (op == vfs.OpCreate || op == vfs.OpWrite) && h.Now().Before(h.trouble.fullUntil) {
		return store.ErrNoSpace
	}
	return nil
}

// arm sets a crash at a point that the host has yet to reach.
func (h *host) arm() {
	t := &h.trouble
	t.point, t.passes = diskPoints[sim.Pick(h.World, diskOps...)], h.Rand.IntN(4)
	switch h.Rand.IntN(5) {
	case 0:
		t.point, t.passes = sim.Pick(h.World, beforeJournal, beforeCertificate, afterCertificate), 0
	case 1:
		t.point, t.passes = diskPoints[vfs.OpWrite], h.Rand.IntN(30)
	case 2:
		t.point = afterCheckpoint
	}
}

func (h *host) crashesAt(point string) bool {
	t := &h.trouble
	if t.point != point || h.Storm() == 0 {
		return false
	}
	t.passes--
	if t.passes >= 0 {
		return false
	}
	t.point = ""
	h.crash(point, h.Chance(0.7), h.downtime())
	if h.Chance(0.3) {
		h.arm()
	}
	return true
}

func (h *host) downtime() time.Duration {
	return h.Between(0, min(h.Storm(), sim.Pick(h.World, timeout/4, 2*timeout, h.Storm())))
}

func (h *host) crashNow() {
	if h.replica != nil {
		h.crash("between steps", h.Chance(0.7), h.downtime())
	}
}

// crash kills the process. A power cut also loses or tears what was not synced,
// and makes the wormhole's counter jump.
func (h *host) crash(point string, powerCut bool, downtime time.Duration) {
	h.Count("crash: " + point)
	h.Note(h.party, "crashes %s; power cut: %v", point, powerCut)
	if powerCut {
		h.folder.Crash(h.Rand)
		// A TPM that is shut down in order, or a virtual one, keeps its count.
		if h.Chance(0.75) {
			h.hole.CutPower()
		}
	}
	h.stop(downtime)
}

func (r *run) cutPower(share float64) {
	for _, h := range r.hosts {
		if h.replica != nil && r.Chance(share) && (h.liar == nil || (h.liar.voice == nil && r.Chance(0.2))) {
			h.crash("with others", true, h.downtime())
		}
	}
}

// leaveBehind keeps a host down while the others prune what it lacks.
func (r *run) leaveBehind(h *host) {
	r.interval, r.retain, r.store.SegmentSize = sim.Pick[uint64](r.World, 1, 20<<10), 1, 1<<10
	r.After(r.Between(sim.Latency, r.Storm()/4), func() {
		if h.replica != nil {
			h.crash("for long", true, r.Between(r.Storm()/2, r.Storm()))
		}
	})
}

func (h *host) planOldCopy() {
	h.After(h.Between(0, h.Storm()/2), func() {
		old := h.folder.Clone()
		old.Crash(h.Rand)
		h.After(h.Between(0, h.Storm()), func() {
			if h.replica == nil {
				return
			}
			h.crash("and gets an old folder", false, h.downtime())
			h.folder, h.trouble.forgetful = old, true
			old.SetHook(h.beforeWrite)
		})
	})
}

func (h *host) inStorm() time.Time { return h.Now().Add(h.Between(0, h.Storm())) }

func (h *host) fillDisk() { h.trouble.fullUntil = h.inStorm() }

func (h *host) stall() {
	switch t := &h.trouble; h.Rand.IntN(3) {
	case 0:
		t.diskStalls = h.inStorm()
	case 1:
		t.wormholeStalls = h.inStorm()
	default:
		t.lostAnswers = 0.3
	}
}

// jumpClock makes whoever the member is waiting for overdue, again and again.
func (h *host) jumpClock() {
	for range 8 {
		h.After(h.Between(0, min(h.Storm(), 3*timeout)), func() {
			h.trouble.skew += 2 * timeout
			h.step()
		})
	}
}

func (h *host) flap() {
	if len(h.links) > 0 {
		h.hangUp(sim.Pick(h.World, h.links...).peer)
	}
}

func (h *host) diskDelay() time.Duration {
	return h.Between(0, sim.Latency/2) + max(0, h.trouble.diskStalls.Sub(h.Now()))
}

func (h *host) wormholeDelay() time.Duration {
	if h.liar != nil && h.liar.does(slow) {
		return timeout*time.Duration(1+h.Rand.IntN(2)) + h.Between(-3*sim.Latency, sim.Latency)
	}
	return h.Between(0, sim.Latency/2) + max(0, h.trouble.wormholeStalls.Sub(h.Now()))
}
