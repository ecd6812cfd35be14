package broadcast

import (
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

const version = 1

const (
	kindFrame = iota
	kindAnnounce
	kindPull
)

type frame = rbcast.Frame[rbcast.Raw]

// message is what members with wormholes exchange. Its kind says which field is set.
type message struct {
	kind     int
	frame    frame
	holdings []rbcast.Holding
	pull     rbcast.Pull
}

func (m message) bytes() []byte {
	var w codec.Writer
	w.Uint(version)
	w.Int(m.kind)
	switch m.kind {
	case kindFrame:
		w.Int(m.frame.Sender)
		w.Uint(m.frame.Position)
		w.Bytes(m.frame.Certificate.Bytes())
		w.Bytes(m.frame.Payload)
	case kindAnnounce:
		w.Int(len(m.holdings))
		for _, h := range m.holdings {
			w.Int(h.Sender)
			w.Uint(h.Pruned)
			w.Uint(h.Last)
		}
	case kindPull:
		w.Int(m.pull.Sender)
		w.Uint(m.pull.First)
	}
	return w
}

func parse(b []byte) (message, error) {
	r := codec.NewReader(b)
	r.Version(version)
	m := message{kind: r.Int(kindPull)}
	switch m.kind {
	case kindFrame:
		m.frame = frame{Sender: r.Number(), Position: r.Uint()}
		var err error
		if m.frame.Certificate, err = wormhole.ParseCertificate(r.Bytes(wormhole.MaxCertificateSize)); err != nil {
			r.Fail(err)
		}
		m.frame.Payload = r.Bytes(MaxPayload)
	case kindAnnounce:
		for range r.Count(limit.Members) {
			m.holdings = append(m.holdings, rbcast.Holding{Sender: r.Number(), Pruned: r.Uint(), Last: r.Uint()})
		}
	case kindPull:
		m.pull = rbcast.Pull{Sender: r.Number(), First: r.Uint()}
	}
	return m, r.Close()
}
