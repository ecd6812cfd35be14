package logsim

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// wasteBook holds what the bound of package waste depends on. It is kept for the
// whole cluster, since a frame that one correct member has stored, all must store.
type wasteBook struct {
	// stored counts the bytes of the frames that correct members have read, by stream.
	stored       map[int]int
	largestFrame int
	// owners gives the liar that has each stream, and overdrawn those named by an alarm.
	owners    map[int]*host
	overdrawn []int
	// earned is what the decided instances add to the bound.
	earned int
	// fresh counts the times that a member began with empty accounts after the start.
	fresh int
}

// credit adds a decision's part of the bound.
func (o *oracle) credit(d *atomicbcast.Decision) {
	gain, byLiars := 64<<10*len(d.Agreed), len(d.Batches) > 0
	for _, b := range d.Batches {
		if b.Verdict == atomicbcast.Ordered {
			gain += 2 * (b.Length + limit.BatchOverhead)
		}
		byLiars = byLiars && o.waste.owners[b.Sender] != nil
	}
	votes := 1 << 10 * int(d.Round+1)
	if gain > 0 {
		o.waste.earned += gain + votes
	} else if !byLiars {
		// A correct member has made the others vote in vain, which liars may do as well.
		o.waste.earned += 2 * len(d.Cut) * votes
	}
}

// charge counts a frame when the first correct member reads it.
func (o *oracle) charge(f frame) {
	w := &o.waste
	w.stored[f.Sender] += len(f.Payload.Bytes())
	w.largestFrame = max(w.largestFrame, len(f.Payload.Bytes()))
}

// checkWaste fails if a liar has had more stored than the bound allows.
func (o *oracle) checkWaste() {
	w := &o.waste
	if o.wasteLimit == 0 {
		return
	}
	byLiar, byCorrect := map[*host]int{}, 0
	for stream, size := range w.stored {
		if owner := w.owners[stream]; owner != nil {
			byLiar[owner] += size
		} else {
			byCorrect += size
		}
	}
	bound := (1+w.fresh)*(o.wasteLimit+w.largestFrame) + w.earned + byCorrect
	for _, h := range o.hosts {
		if byLiar[h] > bound {
			o.Fail("bounded waste", "member %d has had %d bytes stored, where the bound is %d", h.number, byLiar[h], bound)
		}
	}
}

// wasteAlarm checks whom an alarm names, if it is about waste.
func (o *oracle) wasteAlarm(h *host, text string) {
	if !strings.Contains(text, "in vain") {
		return
	}
	var named int
	if _, err := fmt.Sscanf(text, "member %d", &named); err != nil || !o.isLiar(named) {
		o.Fail("no false accusation", "member %d blames a correct member: %s", h.number, text)
	}
	o.Count("waste: alarm")
	o.waste.overdrawn = append(o.waste.overdrawn, named)
}

// mayRefuse reports whether members need not come to hold all that one has read of a
// stream. They take an overdrawn liar's frames on the word of f holders, and one
// correct holder is fewer than that in a larger cluster.
func (o *oracle) mayRefuse(stream int) bool {
	owner := o.waste.owners[stream]
	return owner != nil && slices.Contains(o.waste.overdrawn, owner.number) && consensus.Faults(len(o.admin.roster.Members)) >= 2
}
