package tpm

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/wormhole/internal/statefile"
)

// The pending file holds a version byte and the tag of a wormhole that is being made.
// Until wormhole.json is written, nothing else leads to its parts in the TPM.
const (
	pendingName    = "wormhole.pending"
	pendingVersion = 1
)

func notePending(folder *statefile.Folder, tag []byte) error {
	return folder.Write(pendingName, append([]byte{pendingVersion}, tag...))
}

// forgetPending can fail only by leaving a file that wormhole.json overrules, or that
// names nothing.
func forgetPending(folder *statefile.Folder) { _ = os.Remove(folder.Path(pendingName)) }

// pendingIn reports whether dir holds a wormhole that was begun and not finished.
func pendingIn(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, pendingName))
	return err == nil && !statefile.Exists(dir)
}

// freePending frees all that carries the pending tag, if there is one.
func freePending(ctx context.Context, l *link, config Config, folder *statefile.Folder) error {
	b, err := os.ReadFile(folder.Path(pendingName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if len(b) != 1+tagSize || b[0] != pendingVersion {
		return fmt.Errorf("%q is damaged, or another release wrote it; delete it", folder.Path(pendingName))
	}
	for _, first := range []tpm2.TPMHandle{firstTransient, firstKey, firstIndex} {
		list, err := handles(ctx, l, first)
		for i := 0; err == nil && i < len(list); i++ {
			err = free(ctx, l, config, list[i], b[1:])
		}
		if err != nil {
			return explain("free an unfinished wormhole as the TPM's owner", err)
		}
	}
	return nil
}

func removePending(ctx context.Context, config Config, dir string) (err error) {
	folder, err := statefile.Create(dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, folder.Close()) }()
	l, err := config.connect(ctx)
	if err != nil {
		return err
	}
	defer l.close()
	if err := freePending(ctx, l, config, folder); err != nil {
		return err
	}
	return folder.Erase(pendingName)
}
