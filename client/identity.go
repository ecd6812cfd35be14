package client

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/binary"
	"fmt"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/format/edsig"
)

// identity is the key under which a client connects and signs.
type identity struct {
	private ed25519.PrivateKey
	public  atomicbcast.ClientKey
}

func newIdentity(key ed25519.PrivateKey) identity {
	return identity{private: key, public: atomicbcast.ClientKey(cluster.PublicKey(key))}
}

func (id identity) sign(statement []byte) []byte { return edsig.Sign(id.private, statement) }

// newSessionID names a session that begins when the log has at least that size.
func (id identity) newSessionID(since uint64) atomicbcast.Session {
	var nonce [8]byte
	_, _ = rand.Read(nonce[:]) // never fails
	return atomicbcast.Session{Client: id.public, Nonce: binary.BigEndian.Uint64(nonce[:]), Since: since}
}

func (id identity) mayWrite(ctx context.Context, d *directory, kind atomicbcast.Kind) error {
	role := "writers"
	if kind == atomicbcast.Change {
		role = "admins"
	}
	return id.may(ctx, d, role, func(v view) bool { return v.latest().Admit(id.public, kind) })
}

func (id identity) mayRead(ctx context.Context, d *directory) error {
	return id.may(ctx, d, "readers", func(v view) bool { return v.cluster.MayRead(v.latest(), id.public) })
}

// may refuses a key only after looking for a change that lists it.
func (id identity) may(ctx context.Context, d *directory, role string, allows func(view) bool) error {
	if allows(d.present().view) {
		return nil
	}
	d.refresh(ctx)
	if allows(d.present().view) {
		return nil
	}
	return fmt.Errorf("%w: the key %s is not among the cluster's %s; use one that is", ErrNotAllowed, clientName(id.public), role)
}
