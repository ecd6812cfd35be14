// Package signer picks a wormhole's backend from its settings, so that nothing
// above it needs to know which there are.
package signer

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/service"
	"github.com/pawl-bft/pawl/wormhole/soft"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// Provision makes a new wormhole. It refuses a folder that holds one, with an
// error that wraps fs.ErrExist.
func Provision(ctx context.Context, s Settings, journal Journal) (Identity, error) {
	if s.Soft() {
		id, err := soft.Provision(s.Dir, journal.At(s.Address))
		if err != nil {
			return Identity{}, err
		}
		return Identity{Soft, id.Bytes()}, nil
	}
	config, err := s.tpmAsOwner()
	if err != nil {
		return Identity{}, err
	}
	id, err := tpm.Provision(ctx, config, s.Dir, journal.At(s.Address))
	if err != nil {
		return Identity{}, err
	}
	return Identity{TPM, id.Bytes()}, nil
}

// Remove destroys a wormhole for good, and frees only what Provision made.
func Remove(ctx context.Context, s Settings) error {
	if s.Soft() {
		return soft.Remove(s.Dir)
	}
	config, err := s.tpmAsOwner()
	if err != nil {
		return err
	}
	return tpm.Remove(ctx, config, s.Dir)
}

// Signer is an open wormhole of any kind.
type Signer struct {
	wormhole.Wormhole
	identity Identity
	// interval is the least time between signatures, and next is when it ends.
	interval time.Duration
	next     time.Time
}

// Open takes a wormhole for this process. Errors wrap the sentinels of package wormhole.
func Open(ctx context.Context, s Settings) (*Signer, error) {
	if err := CheckRate(s.MaxRate); err != nil {
		return nil, err
	}
	w, identity, err := open(ctx, s)
	if err != nil {
		return nil, err
	}
	signer := &Signer{Wormhole: w, identity: identity}
	if s.MaxRate > 0 {
		signer.interval = time.Duration(float64(time.Second) / s.MaxRate)
	}
	return signer, nil
}

func open(ctx context.Context, s Settings) (wormhole.Wormhole, Identity, error) {
	if s.Soft() {
		w, err := soft.Open(s.Dir)
		if err != nil {
			return nil, Identity{}, err
		}
		return w, Identity{Soft, w.Identity().Bytes()}, nil
	}
	if path, ok := s.service(); ok {
		w, err := service.Dial(ctx, path)
		if err != nil {
			return nil, Identity{}, err
		}
		identity := parseDescription(w.Description())
		if _, err := identity.Verifier(); err != nil {
			return nil, Identity{}, errors.Join(err, w.Close())
		}
		return w, identity, nil
	}
	config, err := s.TPM()
	if err != nil {
		return nil, Identity{}, err
	}
	w, err := tpm.Open(ctx, config, s.Dir)
	if err != nil {
		return nil, Identity{}, err
	}
	return w, Identity{TPM, w.Identity().Bytes()}, nil
}

// Identity returns the wormhole's public side.
func (s *Signer) Identity() Identity { return s.identity }

// Interval returns the least time between two signatures that the cap allows.
func (s *Signer) Interval() time.Duration { return s.interval }

// Sign waits as long as the rate cap demands, and then signs. Idle time earns no
// burst, since it is the flash that the cap protects.
func (s *Signer) Sign(ctx context.Context, after wormhole.Mark, digest wormhole.Digest) (wormhole.Certificate, error) {
	if s.interval > 0 {
		select {
		case <-ctx.Done():
			return wormhole.Certificate{}, ctx.Err()
		case <-time.After(time.Until(s.next)):
		}
		s.next = time.Now().Add(s.interval)
	}
	return s.Wormhole.Sign(ctx, after, digest)
}

// Prepare lets a backend start on the next signature before its digest is known.
func (s *Signer) Prepare(ctx context.Context) {
	if w, ok := s.Wormhole.(*tpm.Wormhole); ok {
		w.Prepare(ctx)
	}
}

// Serve offers the wormhole, under its rate cap, on a listener from
// service.Listen until ctx ends.
func (s *Signer) Serve(ctx context.Context, l net.Listener) error {
	return service.Serve(ctx, l, s, s.identity.description())
}
