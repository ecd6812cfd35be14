package pbftsim

import (
	"crypto/sha256"
	"fmt"
	"io"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/consensus/pbft"
	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
	"github.com/pawl-bft/pawl/internal/kv"
)

var null = sha256.Sum256(wire.EncodeBatch(nil))

// watched is a correct replica's store, held to one order with the others.
type watched struct {
	*kv.Store
	run    *run
	number int
}

func (s watched) Apply(cmd app.Command) []byte {
	r, command := s.run, fmt.Sprintf("%s: %q", cmd.Client, cmd.Data)
	switch index := int(cmd.Index); {
	case index == len(r.order):
		r.order = append(r.order, command)
	case index > len(r.order):
		r.Fail("agreement", "replica %d applied command %d, where only %d were ordered", s.number, index, len(r.order))
	case r.order[index] != command:
		r.Fail("agreement", "command %d is %s at replica %d, and %s at another", index, command, s.number, r.order[index])
	}
	return s.Store.Apply(cmd)
}

func (s watched) Restore(from io.Reader) error {
	s.run.Count("state transfer")
	return s.Store.Restore(from)
}

func (r *run) newReplica(number int, application app.Application) *pbft.Replica {
	replica, err := pbft.NewReplica(r.config(number), application)
	if err != nil {
		r.Fail("setup", "%v", err)
	}
	return replica
}

func (r *run) addReplica(number int) {
	replica := r.newReplica(number, watched{Store: kv.New(), run: r, number: number})
	r.correct = append(r.correct, replica)
	party := r.group.Add(number, replica)
	var last pbft.Status
	party.Stepped = func() {
		s := replica.Status()
		if s.Slots > 2*r.cfg.Interval || s.States > 3 {
			r.Fail("bounded log", "replica %d holds %d slots and %d states, with an interval of %d", number, s.Slots, s.States, r.cfg.Interval)
		}
		if !s.Changing && (last.Changing || s.View > last.View) {
			r.Count("new view")
			r.Note(number, "enters view %d", s.View)
		}
		if s.Changing && s.Executed > last.Executed {
			r.Count("executed between views")
		}
		if s.Stable > last.Stable {
			r.Count("stable checkpoint")
		}
		last = s
	}
	// It changes nothing, and only counts what rare messages show.
	party.Tamper = func(_ int, message []byte) [][]byte {
		switch m, _ := wire.Decode(message); m := m.(type) {
		case wire.PrePrepare:
			if m.Digest == null {
				r.Count("null request")
			}
		case wire.ViewChange:
			if len(m.Batches) > 0 {
				r.Count("view change with prepared batches")
			}
		}
		return [][]byte{message}
	}
}
