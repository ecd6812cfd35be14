package serve

import (
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster"
)

// keyOf returns the key that the connection's handshake proved.
func keyOf(connection network.Conn) (atomicbcast.ClientKey, error) {
	public, ok := connection.RemotePublicKey().(*crypto.Ed25519PublicKey)
	if !ok {
		return atomicbcast.ClientKey{}, errors.New("not an Ed25519 key")
	}
	raw, err := public.Raw()
	if err != nil {
		return atomicbcast.ClientKey{}, err
	}
	return atomicbcast.ClientKey(raw), nil
}

// operatorOf returns the key with which the host's own operator connects.
func operatorOf(h host.Host) (operator atomicbcast.ClientKey, ok bool) {
	private, ok := h.Peerstore().PrivKey(h.ID()).(*crypto.Ed25519PrivateKey)
	if !ok {
		return operator, false
	}
	raw, err := private.Raw()
	if err != nil {
		return operator, false
	}
	return atomicbcast.ClientKey(cluster.PublicKey(cluster.OperatorKey(raw))), true
}

// mayAsk checks that the key has any role. That is enough for status, checkpoints
// and its own results, which show nobody else's entry.
func (s *Server) mayAsk(key atomicbcast.ClientKey) error {
	if s.maySend(key) != nil && s.mayRead(key) != nil && s.mayOperate(key) != nil {
		return fmt.Errorf("%w: the cluster does not list this key", ErrNotAllowed)
	}
	return nil
}

// maySend checks that the key may write some kind of batch.
func (s *Server) maySend(key atomicbcast.ClientKey) error {
	if s.mayWrite(key, atomicbcast.Change) == nil {
		return nil
	}
	return s.mayWrite(key, atomicbcast.Plain)
}

var errNotWriter = fmt.Errorf("%w: the key may not write that", ErrNotAllowed)

func (s *Server) mayWrite(key atomicbcast.ClientKey, kind atomicbcast.Kind) error {
	if !s.backend.Roster().Admit(key, kind) {
		return errNotWriter
	}
	return nil
}

func (s *Server) mayRead(key atomicbcast.ClientKey) error {
	if !s.cluster.MayRead(s.backend.Roster(), key) {
		return fmt.Errorf("%w: the key is not among the readers", ErrNotAllowed)
	}
	return nil
}

func (s *Server) mayOperate(key atomicbcast.ClientKey) error {
	if !s.operated || key != s.operator {
		return fmt.Errorf("%w: only member %d's operator may speak for it", ErrNotAllowed, s.member)
	}
	return nil
}
