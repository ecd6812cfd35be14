package replica

import (
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vouching"
)

// This file joins package vouching to the store.

// recallSnapshots takes up the stored snapshots after a start.
func (r *Replica) recallSnapshots() {
	instances := r.store.Snapshots()
	for i, instance := range instances {
		if _, err := r.store.Vouchers(instance); err == nil {
			r.vouching.Stored(instance)
		}
		if manifest, err := r.store.Manifest(instance); err == nil && i >= len(instances)-vouching.Pending {
			r.vouch(manifest)
		}
	}
}

// vouch signs a snapshot that is durable.
func (r *Replica) vouch(m store.Manifest) {
	r.storeVouchers(r.vouching.Add(m, r.epochs.SignersOf(m.Size+1), r.peers))
	r.reportDue = true
}

func (r *Replica) storeVouchers(complete []vouching.Vouchers) {
	for _, v := range complete {
		r.later(job{
			run:  func() error { return r.store.SetVouchers(v.Instance, v.Encoded) },
			then: func() { r.vouching.Stored(v.Instance) },
		})
	}
}

// stepPruning drops the snapshots and entries that nobody needs any more.
func (r *Replica) stepPruning() {
	if !r.vouching.Due() || len(r.disk.jobs) > 0 {
		return
	}
	tree := r.log.tree
	p := r.vouching.Prune(tree.Size(), r.store.Base().Instance == 0, r.peers)
	r.later(job{
		run: func() error {
			if p.KeepFrom > 0 && p.UpTo > 0 {
				if err := r.store.Prune(p.KeepFrom, p.UpTo); err != nil {
					return err
				}
			}
			return r.store.DropSnapshots(p.Bodies)
		},
		then: func() {
			base, err := r.firstFrontier()
			if err == nil && base.Size > tree.First() {
				err = tree.Prune(base)
			}
			r.fail(err)
		},
	})
}
