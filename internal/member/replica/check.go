package replica

import (
	"cmp"
	"errors"
	"strings"

	"github.com/pawl-bft/pawl/internal/member/membership"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/member/waste"
)

// Check verifies the small files that a replica keeps beside its store's.
func Check(folder vfs.FS) ([]*store.DamageError, error) {
	names, err := folder.List()
	if err != nil {
		return nil, err
	}
	var found []*store.DamageError
	for _, name := range names {
		small := name == membership.File || name == waste.File || strings.HasPrefix(name, evidencePrefix)
		if !small || twin.Unfinished(name) {
			continue
		}
		_, flaw, err := twin.Read(folder, name)
		if damage, ok := errors.AsType[*store.DamageError](cmp.Or(err, flaw)); ok {
			found = append(found, damage)
		} else if err != nil {
			return nil, err
		}
	}
	return found, nil
}

// readSmallFile returns a file's content, or nil if there is no such file. One that
// lacks a sound spare copy gets it.
func readSmallFile(folder vfs.FS, name string, out *step.Out) ([]byte, error) {
	content, flaw, err := twin.Read(folder, name)
	if err != nil || flaw == nil {
		return content, err
	}
	if !errors.Is(flaw, twin.ErrSingleCopy) {
		out.Note(step.Warning, "%v; mended from the other", flaw)
	}
	return content, twin.Write(folder, name, content)
}
