package atomicbcast

import (
	"cmp"
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Window bounds what a member holds of one stream beyond the last decided cut. It
// stops reading a stream at either bound, until a cut orders some of it.
//
// A zero field means the protocol's value, which is also the largest. Smaller
// windows let a test fill them with a few short batches. All members must use the
// same, or one could propose frames that another will never read.
type Window struct {
	// Weight is the weight of the unordered batches, from 16 KiB to 48 MiB. A batch
	// weighs its size, plus 2 KiB, plus 32 bytes for each message. Submit refuses
	// one that weighs more than half the window.
	Weight int
	// Frames is the number of unordered frames, from 64 to 16,384.
	Frames int
}

const (
	// minWindowWeight has room for a few of the shortest batches beside the reserve.
	minWindowWeight = 16 << 10
	// minWindowFrames leaves frames for paced votes after the freeVotes.
	minWindowFrames = 2 * freeVotes
)

// bounds is a checked Window with the limits that follow from it. The comments
// give their values for the default window.
type bounds struct {
	Window
	// workFrames (1,024) is the part of the frame window that batches and motions
	// may use. The rest is kept for votes, which are what empties the window.
	workFrames int
	// paceStep (50 ms) is how much longer each paced vote waits than the one before.
	// It grows as the window shrinks, so that the window still takes hours to fill.
	paceStep time.Duration
	// queueWeight (60 MiB) bounds the batches that wait for a frame.
	queueWeight int
	// minShare (2 MiB) is the least room that a member has for its own batches,
	// however busy the others are. A heavier batch might never be sent.
	minShare int
	// A client key is modest while its waiting batches together weigh no more than
	// modestWeight (512 KiB). Only modest keys may use the last reserve (1 MiB) of
	// the window, so they need not wait for a cut when heavy clients have filled it.
	modestWeight, reserve int
}

func newBounds(w Window) (bounds, error) {
	w.Weight = cmp.Or(w.Weight, limit.WindowWeight)
	w.Frames = cmp.Or(w.Frames, limit.WindowFrames)
	switch {
	case w.Weight < minWindowWeight || w.Weight > limit.WindowWeight:
		return bounds{}, fmt.Errorf("a window of weight %d: use %d to %d, or 0 for the default", w.Weight, minWindowWeight, limit.WindowWeight)
	case w.Frames < minWindowFrames || w.Frames > limit.WindowFrames:
		return bounds{}, fmt.Errorf("a window of %d frames: use %d to %d, or 0 for the default", w.Frames, minWindowFrames, limit.WindowFrames)
	}
	reserve := min(1<<20, w.Weight/3)
	return bounds{
		Window:       w,
		workFrames:   w.Frames / 16,
		paceStep:     50 * time.Millisecond * limit.WindowFrames / time.Duration(w.Frames),
		queueWeight:  w.Weight + w.Weight/4,
		minShare:     min(2*limit.BatchSize, w.Weight/2),
		modestWeight: reserve / 2,
		reserve:      reserve,
	}, nil
}
