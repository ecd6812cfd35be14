package gateway

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"hash/crc32"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/format/codec"
)

const recordVersion = 1

var errDamagedRecord = errors.New("an idempotency key's record is damaged")

// record is what is kept for one idempotency key.
type record struct {
	// created is in Unix nanoseconds.
	created int64
	request digest
	// firsts has the first index of each batch of messages that has its answer,
	// and seals has one for each batch that has none yet.
	firsts []uint64
	seals  []seal
	// result is a command's answer.
	result []byte
}

// seal is a prepared batch without its data. A retry brings the data again, so
// no request's body is ever stored.
type seal struct {
	Session   atomicbcast.Session
	Signature [ed25519.SignatureSize]byte
}

func sealOf(prepared client.Prepared) (seal, error) {
	batch, err := atomicbcast.ParseBatch(prepared)
	if err != nil {
		return seal{}, err
	}
	return seal{batch.Session, [ed25519.SignatureSize]byte(batch.Signature())}, nil
}

// attach undoes sealOf. The client checks the signature before it sends.
func (s seal) attach(kind client.Kind, messages [][]byte) (client.Prepared, error) {
	header := atomicbcast.BatchHeader{Session: s.Session, Kind: atomicbcast.Kind(kind)}
	// The cluster's id goes only into the statement, which is signed already.
	batch, err := atomicbcast.NewBatch([32]byte{}, header, messages, func([]byte) []byte { return s.Signature[:] })
	if err != nil {
		return nil, err
	}
	return batch.Bytes(), nil
}

func (r record) bytes() []byte {
	var w codec.Writer
	w.Uint8(recordVersion)
	w.Uint64(uint64(r.created))
	w.Fixed(r.request[:])
	w.Uint16(uint16(len(r.seals)))
	w.Uint16(uint16(len(r.firsts)))
	for _, s := range r.seals {
		w.Fixed(s.Session.Client[:])
		w.Uint64(s.Session.Nonce)
		w.Uint64(s.Session.Since)
		w.Fixed(s.Signature[:])
	}
	for _, first := range r.firsts {
		w.Uint64(first)
	}
	w.Fixed(r.result)
	w.Uint32(crc32.ChecksumIEEE(w))
	return w
}

// parseRecord keeps no part of b.
func parseRecord(b []byte) (record, error) {
	in := codec.NewReader(b)
	version := in.Uint8()
	r := record{created: int64(in.Uint64())}
	in.Fixed(r.request[:])
	seals, firsts := int(in.Uint16()), int(in.Uint16())
	if version != recordVersion || seals+firsts > maxBatches {
		return record{}, errDamagedRecord
	}
	r.seals, r.firsts = make([]seal, seals), make([]uint64, firsts)
	for i := range r.seals {
		s := &r.seals[i]
		in.Fixed(s.Session.Client[:])
		s.Session.Nonce = in.Uint64()
		s.Session.Since = in.Uint64()
		in.Fixed(s.Signature[:])
	}
	for i := range r.firsts {
		r.firsts[i] = in.Uint64()
	}
	r.result = bytes.Clone(in.Take(in.Remaining() - crc32.Size))
	sum := in.Uint32()
	if in.Close() != nil || sum != crc32.ChecksumIEEE(b[:len(b)-crc32.Size]) {
		return record{}, errDamagedRecord
	}
	return r, nil
}
