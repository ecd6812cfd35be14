package replica

import (
	"errors"
	"strings"

	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// Check verifies the files that a replica keeps beside its store's.
func Check(folder vfs.FS) ([]*store.DamageError, error) {
	names, err := folder.List()
	if err != nil {
		return nil, err
	}
	var found []*store.DamageError
	for _, name := range names {
		if (name != recordsFile && !strings.HasPrefix(name, evidencePrefix)) || strings.HasSuffix(name, unfinishedSuffix) {
			continue
		}
		_, err := readFile(folder, name)
		if damage, ok := errors.AsType[*store.DamageError](err); ok {
			found = append(found, damage)
		} else if err != nil {
			return nil, err
		}
	}
	return found, nil
}
