package replica

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/pawl-bft/pawl/internal/member/divergence"
	"github.com/pawl-bft/pawl/internal/member/doubt"
	"github.com/pawl-bft/pawl/internal/member/membership"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/member/waste"
)

// Check verifies the small files that a replica keeps beside its store's. lost names those
// that have no sound copy, and that a start does not replace.
func Check(folder vfs.FS) (found []*store.DamageError, lost []string, err error) {
	names, err := folder.List()
	if err != nil {
		return nil, nil, err
	}
	for _, name := range names {
		small := name == membership.File || name == waste.File || name == divergence.File || name == doubt.File || strings.HasPrefix(name, evidencePrefix)
		if !small || twin.Unfinished(name) {
			continue
		}
		_, flaw, err := twin.Read(folder, name)
		if damage, ok := errors.AsType[*store.DamageError](cmp.Or(err, flaw)); ok {
			found = append(found, damage)
		} else if err != nil {
			return nil, nil, err
		}
		if err != nil && name != waste.File && name != divergence.File && name != doubt.File {
			lost = append(lost, name)
		}
	}
	return found, lost, nil
}

// mendFiles mends, at a start, what neither the store nor the reading of a file does.
func (r *Replica) mendFiles(report store.Report) error {
	if r.cfg.Store.ReadOnly {
		return nil
	}
	if report.RunsLost {
		r.out.Note(step.Alarm, "the index of this pruned log cannot be rebuilt, so reads of older entries fail here: stop the member, and run `pawl check`")
	} else if report.HashesLost {
		if err := r.rehash(); err != nil {
			return fmt.Errorf("rebuild the hashes: %w", err)
		}
	}
	return r.mendEvidence()
}

// mendEvidence rewrites each file of evidence that has lost one of its two copies. The
// member does not need the evidence, so a file that has lost both is left as it is.
func (r *Replica) mendEvidence() error {
	names, err := r.folder.List()
	if err != nil {
		return err
	}
	for _, name := range names {
		if !strings.HasPrefix(name, evidencePrefix) || twin.Unfinished(name) {
			continue
		}
		_, flaw, _ := twin.Read(r.folder, name)
		if flaw == nil || errors.Is(flaw, twin.ErrSingleCopy) {
			continue
		}
		if _, err := readSmallFile(r.folder, name, &r.out.Out); err != nil {
			return err
		}
	}
	return nil
}

// readSmallFile returns a file's content, or nil if there is no such file. One that
// lacks a sound spare copy gets it, unless the disk is full: that must not keep a member from
// serving reads, or from pruning.
func readSmallFile(folder vfs.FS, name string, out *step.Out) ([]byte, error) {
	content, flaw, err := twin.Read(folder, name)
	if err != nil || flaw == nil {
		return content, err
	}
	if !errors.Is(flaw, twin.ErrSingleCopy) {
		out.Note(step.Warning, "%v; mended from the other", flaw)
	}
	err = twin.Write(folder, name, content)
	if errors.Is(err, store.ErrNoSpace) {
		return content, nil
	}
	return content, err
}
