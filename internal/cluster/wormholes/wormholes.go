// Package wormholes provisions, opens and verifies wormholes of every kind, so that
// nothing above it needs to know which backends there are. It links the TPM driver.
package wormholes

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/service"
	"github.com/pawl-bft/pawl/wormhole/soft"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// Provision makes a new wormhole. It refuses a folder that holds one, with an
// error that wraps fs.ErrExist.
func Provision(ctx context.Context, s Settings, journal Journal) (wormholeid.Identity, error) {
	if s.Soft() {
		id, err := soft.Provision(s.Dir, journal.At(s.Address))
		if err != nil {
			return wormholeid.Identity{}, err
		}
		return wormholeid.Identity{Kind: wormholeid.Soft, Bytes: id.Bytes()}, nil
	}
	config, err := s.TPMAsOwner()
	if err != nil {
		return wormholeid.Identity{}, err
	}
	id, err := tpm.Provision(ctx, config, s.Dir, journal.At(s.Address))
	if err != nil {
		return wormholeid.Identity{}, err
	}
	s.noteUnused(id)
	return wormholeid.Identity{Kind: wormholeid.TPM, Bytes: id.Bytes()}, nil
}

// Remove destroys a wormhole for good, and frees only what Provision made.
func Remove(ctx context.Context, s Settings) error {
	if s.Soft() {
		return soft.Remove(s.Dir)
	}
	config, err := s.TPMAsOwner()
	if err != nil {
		return err
	}
	_ = s.removeNote() // Most wormholes have none.
	return tpm.Remove(ctx, config, s.Dir)
}

// Handle is an open wormhole of any kind.
type Handle struct {
	wormhole.Wormhole
	identity wormholeid.Identity
	// interval is the least time between signatures, and next is when it ends.
	interval time.Duration
	next     time.Time
}

// Open takes a wormhole for this process. Errors wrap the sentinels of package wormhole.
func Open(ctx context.Context, s Settings) (*Handle, error) {
	if err := CheckRate(s.MaxRate); err != nil {
		return nil, err
	}
	w, identity, err := open(ctx, s)
	if err != nil {
		return nil, err
	}
	h := &Handle{Wormhole: w, identity: identity}
	if s.MaxRate > 0 {
		h.interval = time.Duration(float64(time.Second) / s.MaxRate)
	}
	return h, nil
}

func open(ctx context.Context, s Settings) (wormhole.Wormhole, wormholeid.Identity, error) {
	if s.Soft() {
		w, err := soft.Open(s.Dir)
		if err != nil {
			return nil, wormholeid.Identity{}, err
		}
		return w, wormholeid.Identity{Kind: wormholeid.Soft, Bytes: w.Identity().Bytes()}, nil
	}
	if path, ok := s.service(); ok {
		w, err := service.Dial(ctx, path)
		if err != nil {
			return nil, wormholeid.Identity{}, err
		}
		identity := parseDescription(w.Description())
		if err := CheckIdentity(identity); err != nil {
			return nil, wormholeid.Identity{}, errors.Join(err, w.Close())
		}
		return w, identity, nil
	}
	config, err := s.TPM()
	if err != nil {
		return nil, wormholeid.Identity{}, err
	}
	w, err := tpm.Open(ctx, config, s.Dir)
	if err != nil {
		return nil, wormholeid.Identity{}, err
	}
	return w, wormholeid.Identity{Kind: wormholeid.TPM, Bytes: w.Identity().Bytes()}, nil
}

// Identity returns the wormhole's public side.
func (h *Handle) Identity() wormholeid.Identity { return h.identity }

// Interval returns the least time between two signatures that the cap allows.
func (h *Handle) Interval() time.Duration { return h.interval }

// Sign waits as long as the rate cap demands, and then signs. Idle time earns no
// burst, since it is the flash that the cap protects.
func (h *Handle) Sign(ctx context.Context, after wormhole.Mark, digest wormhole.Digest) (wormhole.Certificate, error) {
	if h.interval > 0 {
		select {
		case <-ctx.Done():
			return wormhole.Certificate{}, ctx.Err()
		case <-time.After(time.Until(h.next)):
		}
		h.next = time.Now().Add(h.interval)
	}
	return h.Wormhole.Sign(ctx, after, digest)
}

// Prepare lets a backend start on the next signature before its digest is known.
func (h *Handle) Prepare(ctx context.Context) {
	if w, ok := h.Wormhole.(*tpm.Wormhole); ok {
		w.Prepare(ctx)
	}
}

// Serve offers the wormhole, under its rate cap, on a listener from
// service.Listen until ctx ends.
func (h *Handle) Serve(ctx context.Context, l net.Listener) error {
	return service.Serve(ctx, l, h, description(h.identity))
}
