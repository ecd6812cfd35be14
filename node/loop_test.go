package node

import (
	"errors"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
)

func TestAnEventThatStallsWouldShowInTheStatus(t *testing.T) {
	t.Parallel()
	layout := setuptest.Init(t, setup.Options{Nodes: 1})
	n, err := Start(t.Context(), Options{ConfigFile: layout.NodeFile(1)})
	if err != nil {
		t.Fatal(err)
	}
	err = n.loop.call(t.Context(), func(*replica.Replica) error {
		if n.loop.board.stepping.since.Load() == nil {
			return errors.New("the event is not timed")
		}
		return nil
	})
	if err := errors.Join(err, n.Close()); err != nil {
		t.Fatal(err)
	}
}
