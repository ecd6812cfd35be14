package node

import (
	"context"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/member/base"
	"github.com/pawl-bft/pawl/internal/member/base/fetch"
	"github.com/pawl-bft/pawl/internal/member/replica"
)

// keepBase has a restored cluster's base checked, and what it lacks fetched, in the
// background. It returns the function that ends that.
func (l *loop) keepBase() (stop func() error) {
	if l.base == nil {
		return func() error { return nil }
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		peers := fetch.New(l.id.cluster.ID, l.id.key, l.otherMembers)
		defer peers.HangUp()
		warned := false
		l.base.Keep(ctx, peers.Fetch, func(pass base.Pass) {
			peers.HangUp()
			if pass.Err != nil {
				if !warned {
					l.logger.Warn("part of the restored log is missing or damaged, and no member supplies it yet", "damage", pass.Damage, "error", pass.Err)
				}
				warned = true
				return
			}
			if warned || pass.Mended > 0 {
				l.logger.Info("the restored log is whole", "pieces_fetched", pass.Mended)
			}
			warned = false
			// Without a replica there is nobody to tell: the next one reads the base anew.
			_ = l.call(ctx, func(r *replica.Replica) error {
				r.BaseWhole()
				return nil
			})
		})
	}()
	return func() error {
		cancel()
		<-done
		return nil
	}
}

// otherMembers returns those of the newest roster that this member knows.
func (l *loop) otherMembers() (others []cluster.Member, err error) {
	members, err := l.id.cluster.MembersOf(l.board.view.Load().chain.Latest())
	for _, m := range members {
		if m.Number != l.id.settings.Member {
			others = append(others, m)
		}
	}
	return others, err
}

func (b backend) Base(file int, index uint64) ([]byte, error) {
	if b.base == nil {
		return nil, errors.New("this cluster was not restored")
	}
	piece, err := b.base.Piece(base.Piece{File: base.File(file), Index: index})
	if err != nil {
		return nil, fmt.Errorf("the restored log: %w", err)
	}
	return piece, nil
}
