package logsim

import (
	"slices"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/sim"
)

// falseFolder is the adversary that lies about its data folder. While the correct members
// are on wrong folders it tells them that all is well, and that they lack nothing. At other
// times it claims doubts, to keep them from drafting or from restarting.
const falseFolder = "false-folder"

func (l *liar) misreportFolder(r *wire.Report) {
	l.Count("liar: false folder")
	if l.aside != nil || l.Chance(0.3) {
		r.Folder, r.Decided = nil, 0
		return
	}
	r.Folder = &wire.Folder{Unchecked: l.Chance(0.5), Doubted: l.Chance(0.5), Adrift: l.Chance(0.5)}
}

// mayMisplaceFolders leaves out the liars that keep frames outside their folders. They
// could return those, and so mend a wrong folder.
func (r *run) mayMisplaceFolders() bool {
	switch r.Adversary {
	case falseFolder:
		return r.Chance(0.7)
	case blackout, sim.Honest:
		return r.Chance(0.15)
	}
	return false
}

// folderCopy is a host's folder at an earlier time, or an empty one.
type folderCopy struct {
	folder *vfs.Mem
	empty  bool
	// counter is where the wormhole stood then.
	counter uint64
}

// setAside is what a host gets back with its real folder.
type setAside struct {
	folder   *vfs.Mem
	promises promises
	// exposed is set if the host's counter gives the wrong folder away.
	exposed bool
}

func (h *host) copyFolder(empty bool) folderCopy {
	if empty {
		return folderCopy{folder: vfs.NewMem(), empty: true, counter: h.hole.Origin().ID}
	}
	c := folderCopy{folder: h.folder.Clone(), counter: h.hole.At().ID}
	c.folder.Crash(h.Rand)
	return c
}

// exposes reports whether the host's counter must give the copy away. It does not if
// one signature and a power cut lead there. The copy may hold a draft for that one.
func (h *host) exposes(c folderCopy) bool {
	counter, jump := h.hole.At().ID, h.hole.Jump()
	switch {
	case h.hole.Journaled():
		return false
	case c.empty:
		return counter != c.counter
	}
	return counter > c.counter+1 && counter != c.counter|jump && counter != (c.counter+1)|jump
}

// planWrongFolders stops all members, and starts them on empty folders or on copies,
// as when volumes are not mounted or a backup is put back. That is far more than f
// faults, so it is done only if more than f correct counters show it. The members must then
// sign nothing at all, and go on when they have their real folders again.
func (r *run) planWrongFolders() {
	r.owed++
	r.After(r.Between(0, r.Storm()/2), func() {
		empty, copies := r.Chance(0.5), map[*host]folderCopy{}
		for _, h := range r.hosts {
			copies[h] = h.copyFolder(empty)
		}
		r.After(r.Between(0, r.Storm()), func() {
			r.stopAll(sim.Pick(r.World, 0, 0.5, 1))
			exposed := 0
			for _, h := range r.hosts {
				if h.liar == nil && h.exposes(copies[h]) {
					exposed++
				}
			}
			neverRan := func(h *host) bool { return h.unused != nil }
			if exposed <= consensus.Faults(r.Nodes) || slices.ContainsFunc(r.hosts, neverRan) {
				r.owed--
				return
			}
			r.misplaceFolders(copies)
		})
	})
}

func (r *run) misplaceFolders(copies map[*host]folderCopy) {
	r.Count("disk: all on wrong folders")
	// No real link carries a report from one folder to a process that runs on the next.
	r.peers.Drain()
	for _, h := range r.hosts {
		h.Note(h.party, "gets a wrong folder")
		h.aside = &setAside{folder: h.folder, promises: h.promises, exposed: h.exposes(copies[h])}
		h.folder, h.promises = copies[h].folder, promises{}
		h.folder.SetHook(h.beforeWrite)
	}
	r.After(r.Between(2*timeout, 20*timeout), func() {
		r.stopAll(0)
		r.peers.Drain()
		for _, h := range r.hosts {
			h.Note(h.party, "gets its real folder back")
			h.folder, h.promises, h.aside = h.aside.folder, h.aside.promises, nil
		}
		r.owed--
	})
}

// stopAll kills every process, and cuts the power of a share of the hosts.
func (r *run) stopAll(share float64) {
	for _, h := range r.hosts {
		if h.replica != nil {
			h.crash("with others", r.Chance(share), r.Between(0, timeout))
		}
	}
}

// planLostDisk takes one host's folder for good, in a blackout.
func (h *host) planLostDisk() {
	h.After(h.Between(0, h.Storm()), func() {
		h.stopAll(1)
		h.Count("disk: lost in a blackout")
		h.Note(h.party, "loses its disk")
		h.folder, h.trouble.forgetful = vfs.NewMem(), true
		h.folder.SetHook(h.beforeWrite)
	})
}

// checkWormholeUse spares a journal, which only repeats a draft that the real folder has too.
func (h *host) checkWormholeUse() {
	if h.aside != nil && h.liar == nil && !h.hole.Journaled() {
		h.Fail("wrong folder", "member %d uses its wormhole on a folder that is new or old", h.number)
	}
}

func (h *host) checkRestartSignature() {
	if h.aside != nil && h.aside.exposed {
		h.Fail("wrong folder", "member %d signs a restart on a folder that is new or old", h.number)
	}
}
