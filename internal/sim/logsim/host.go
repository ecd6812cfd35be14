package logsim

import (
	"errors"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/cosign"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/signing"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/wormhole"
)

// host is one machine: a disk, a wormhole, and a process that comes and goes.
type host struct {
	*run
	party, number int
	key           roster.Key
	hole          *sim.Wormhole
	folder        *vfs.Mem
	alarm         *sim.Alarm
	// liar is nil on a correct host.
	liar *liar
	// joined is the version of the first roster that lists it.
	joined uint64
	// replacesLiar is set if it has taken over a liar's number.
	replacesLiar bool
	// outdated is set while it runs the old build of the application.
	outdated bool
	quirk    quirk
	// astray is the restart that has abandoned a decision in its folder, if any.
	astray *restart
	// unused is its wormhole's counter until its first start. aside is nil unless it runs
	// on a wrong folder, with the real one still to come back.
	unused *uint64
	aside  *setAside

	// life counts the processes that have ended. What one began dies with it.
	life int
	process
	trouble  trouble
	promises promises
}

// process is what a crash takes away. Its zero value is a host that is down.
type process struct {
	replica  *replica.Replica
	listed   []roster.Member
	links    []link
	cosigned ledger.Cosigned
	waiting  []waiting
	barriers []barrier
	// settled is whether it tells readers that cosigned is the end of the log.
	settled bool
	// decided is its last decided or abandoned instance.
	decided uint64
	// audited is how much of its log the oracle has read.
	audited uint64
	// read is how far it has read each stream since its last reset.
	read map[int]uint64
}

func (h *host) clock() time.Time { return h.Now().Add(h.trouble.skew) }

func (h *host) start() {
	if h.trouble.away || h.replica != nil {
		return
	}
	life := h.life
	h.trouble.down = false
	cfg := h.quirk.given(h.config())
	cfg.Store.Rebuild = h.trouble.rebuild
	opened, err := replica.Open(h.folder, cfg, h.clock())
	switch {
	case h.life != life:
		h.Count("crash: during recovery")
	case err != nil:
		h.stopped(err)
	default:
		h.unused = nil
		h.replica, h.read, h.trouble.rebuild = opened, map[int]uint64{}, false
		if h.trouble.rotten {
			h.later(h.Between(0, timeout), func() { _ = h.scrub() })
		}
		h.quirk.started(h)
		h.oracle.recovered(h)
		h.step()
	}
}

// stop ends the process, and starts another after a pause.
func (h *host) stop(pause time.Duration) {
	h.life++
	h.process, h.trouble.down = process{}, true
	h.folder.Kill()
	h.relinkAll()
	h.After(pause, h.start)
}

// stopped deals with an error as a node would, or fails the run.
func (h *host) stopped(err error) {
	h.Note(h.party, "stops: %v", err)
	pause, leftOut := h.Between(0, timeout), false
	switch {
	case errors.Is(err, replica.ErrReopen):
		h.Count("transfer: installed")
		h.oracle.waste.fresh++
		pause = 0
	case errors.Is(err, replica.ErrRewound):
		h.Count("state: rewound")
		pause = 0
	case errors.Is(err, store.ErrNoSpace):
		h.Count("disk: full")
	case errors.Is(err, replica.ErrRebuild) && h.trouble.rotten:
		h.Count("disk: index rebuilt")
		h.trouble.rebuild = true
	case h.liar == nil && errors.Is(err, replica.ErrLeftOut), h.astray != nil && errors.Is(err, cosign.ErrDiffers):
		leftOut = true
	case h.liar == nil:
		h.Fail("recovery", "member %d stopped: %v", h.number, err)
	default:
		pause = settle
	}
	life := h.life
	if h.replica != nil {
		_ = h.replica.Close() // It fails too if the disk is full.
	}
	if leftOut {
		h.emptyFolder()
	}
	if h.life == life {
		h.stop(pause)
	}
}

// later runs do after d, and then steps, unless the process has ended by then.
func (h *host) later(d time.Duration, do func()) {
	life := h.life
	h.After(d, func() {
		if h.life == life {
			do()
			h.wake()
		}
	})
}

// wake steps soon. As in a node, events that come close together share a step.
func (h *host) wake() { h.alarm.Set(h.Now().Add(h.Between(0, sim.Latency/2))) }

func (h *host) step() {
	if h.replica == nil {
		return
	}
	life := h.life
	e, err := h.replica.Step(h.clock())
	if h.life != life {
		return
	}
	if err != nil {
		h.stopped(err)
		return
	}
	if e.Cosigned != nil {
		h.cosigned = *e.Cosigned
	}
	promised := h.promises.size
	h.oracle.stepped(h, e)
	h.transmit(e)
	h.work(e)
	h.answer(e.Decisions)
	h.operate(e)
	if !e.Again.IsZero() {
		h.alarm.Set(e.Again.Add(-h.trouble.skew))
	}
	if h.promises.size > promised {
		h.crashesAt(afterCheckpoint)
	}
}

// work starts the tasks for the disk and the wormhole.
func (h *host) work(e replica.Effects) {
	member := h.replica
	if e.Sync {
		decided := h.decided
		h.onDisk(member.Store().Sync, func(err error) {
			member.Synced(err)
			if err == nil {
				h.promises.durable = decided
				h.leaveIfAhead()
			}
		})
	}
	if e.Job != nil {
		h.onDisk(e.Job, func(err error) {
			member.JobDone(err)
			h.oracle.tended(h)
		})
	}
	if e.Mark {
		h.later(h.wormholeDelay(), func() { member.Marked(h.hole.At(), nil) })
	}
	if e.Sign != nil {
		began := h.Now()
		h.later(h.wormholeDelay(), func() {
			if h.liar == nil || !h.liar.intercept(*e.Sign) {
				h.sign(*e.Sign, began)
			}
		})
	}
}

// onDisk lets time pass both before a task and before its report, so that later
// writes are not covered by a sync that is reported after them.
func (h *host) onDisk(task func() error, report func(error)) {
	life := h.life
	h.After(h.diskDelay(), func() {
		if h.life != life {
			return
		}
		err := task()
		if h.life == life {
			h.later(h.Between(0, sim.Latency/4), func() { report(err) })
		}
	})
}

// sign can be cut short at each of the wormhole's steps.
func (h *host) sign(s signing.Request, began time.Time) {
	h.checkWormholeUse()
	if h.crashesAt(beforeJournal) {
		return
	}
	err := h.hole.Record(s.After, s.Digest)
	if h.crashesAt(beforeCertificate) {
		return
	}
	var cert wormhole.Certificate
	if err == nil {
		cert, err = h.hole.Certify(s.After, s.Digest)
	}
	if h.crashesAt(afterCertificate) {
		return
	}
	if err == nil && h.Storm() > 0 && h.Chance(h.trouble.lostAnswers) {
		h.Count("wormhole: answer lost")
		cert, err = wormhole.Certificate{}, wormhole.ErrUnavailable
	}
	h.replica.Certified(cert, h.Now().Sub(began), err)
}

func (h *host) signStatement(statement []byte) []byte {
	h.oracle.signed(h, statement)
	h.oracle.checkVouching(h, statement)
	return signer(h.key)(statement)
}
