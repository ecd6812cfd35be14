package wormholes

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"

	"github.com/pawl-bft/pawl/wormhole/service"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// A new member whose TPM loses power before its first start looks exactly like an old
// one whose data volume is not mounted: an empty folder, and a counter that has jumped.
// Provision therefore leaves a note beside the wormhole, and the node
// takes it away at its first start. A note that is lost only makes the node ask.
const (
	unusedName   = "wormhole.unused"
	unusedFormat = "pawl unused wormhole 1\ncounter %d\n"
)

func (s Settings) unusedPath() string { return filepath.Join(s.Dir, unusedName) }

// noteUnused does not fail a wormhole that has been made, and can do without the note.
func (s Settings) noteUnused(id *tpm.Identity) {
	_ = renameio.WriteFile(s.unusedPath(), fmt.Appendf(nil, unusedFormat, id.Origin().ID), 0o600, renameio.WithTempDir(s.Dir))
}

// TakeUnused returns the wormhole's counter at enrolment, if no node has started with it,
// and never again after that. It returns nil for a service, whose folder is not the node's,
// and where the note cannot be taken away for good.
func (s Settings) TakeUnused() *uint64 {
	if _, served := s.service(); served {
		return nil
	}
	var counter uint64
	note, err := os.ReadFile(s.unusedPath())
	if err == nil {
		_, err = fmt.Sscanf(string(note), unusedFormat, &counter)
	}
	if err != nil || s.removeNote() != nil {
		return nil
	}
	return &counter
}

func (s Settings) removeNote() error {
	if err := os.Remove(s.unusedPath()); err != nil {
		return err
	}
	dir, err := os.Open(s.Dir)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Jump returns the bits that a power cut sets in the wormhole's counter.
func (h *Handle) Jump(ctx context.Context) (uint64, error) {
	switch w := h.Wormhole.(type) {
	case *tpm.Wormhole:
		return w.Jump(ctx)
	case *service.Client:
		return w.Jump(ctx)
	}
	return 0, nil
}
