package gateway

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"hash/crc32"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/client"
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

// recordHeader is followed by the seals, the firsts, the result and a CRC-32.
type recordHeader struct {
	Version       uint8
	Created       int64
	Request       digest
	Seals, Firsts uint16
}

func (r record) bytes() []byte {
	header := recordHeader{recordVersion, r.created, r.request, uint16(len(r.seals)), uint16(len(r.firsts))}
	// Append fails only for types without a fixed size.
	b, _ := binary.Append(nil, binary.BigEndian, header)
	b, _ = binary.Append(b, binary.BigEndian, r.seals)
	b, _ = binary.Append(b, binary.BigEndian, r.firsts)
	b = append(b, r.result...)
	return binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
}

// parseRecord keeps no part of b.
func parseRecord(b []byte) (record, error) {
	end := len(b) - crc32.Size
	if end < 0 || crc32.ChecksumIEEE(b[:end]) != binary.BigEndian.Uint32(b[end:]) {
		return record{}, errDamagedRecord
	}
	rest := bytes.NewBuffer(b[:end])
	var h recordHeader
	if binary.Read(rest, binary.BigEndian, &h) != nil || h.Version != recordVersion || int(h.Seals)+int(h.Firsts) > maxBatches {
		return record{}, errDamagedRecord
	}
	r := record{created: h.Created, request: h.Request, seals: make([]seal, h.Seals)}
	r.firsts = make([]uint64, h.Firsts)
	if binary.Read(rest, binary.BigEndian, r.seals) != nil || binary.Read(rest, binary.BigEndian, r.firsts) != nil {
		return record{}, errDamagedRecord
	}
	r.result = bytes.Clone(rest.Bytes())
	return r, nil
}
