package tpm

import (
	"context"
	"encoding/binary"
	"errors"

	"github.com/google/go-tpm/tpm2"
	"golang.org/x/crypto/cryptobyte"
)

// The commands of a signature are encoded here and not by go-tpm, which lacks
// NV_Extend and cannot reset an audit session. The verifier hashes the very
// parameters that the signer sends.

var errMalformed = errors.New("the TPM's answer is malformed")

// Bits of TPMA_SESSION.
const (
	continueSession = 0x01
	auditReset      = 0x04
	auditSession    = 0x80
)

const nonceSize = 16

type command struct {
	code       tpm2.TPMCC
	handles    []tpm2.TPMHandle
	passwords  [][]byte
	parameters []byte
	// audit, if set, is the session that records the command.
	audit tpm2.TPMHandle
	reset bool
}

func nvRead(index tpm2.TPMHandle, password []byte, size uint16) command {
	return nvCommand(tpm2.TPMCCNVRead, index, password, []byte{byte(size >> 8), byte(size), 0, 0})
}

func nvIncrement(index tpm2.TPMHandle, password []byte) command {
	return nvCommand(tpm2.TPMCCNVIncrement, index, password, nil)
}

func nvExtend(index tpm2.TPMHandle, password, data []byte) command {
	return nvCommand(tpm2.TPMCCNVExtend, index, password, appendSized(nil, data))
}

func nvCommand(code tpm2.TPMCC, index tpm2.TPMHandle, password, parameters []byte) command {
	return command{code: code, handles: []tpm2.TPMHandle{index, index}, passwords: [][]byte{password}, parameters: parameters}
}

// hash uses the null hierarchy, whose ticket is empty and so can be predicted.
func hash(data []byte) command {
	p := binary.BigEndian.AppendUint16(appendSized(nil, data), uint16(tpm2.TPMAlgSHA256))
	return command{code: tpm2.TPMCCHash, parameters: binary.BigEndian.AppendUint32(p, uint32(tpm2.TPMRHNull))}
}

func getAuditDigest(session, key tpm2.TPMHandle, endorsementPassword, keyPassword, qualifier []byte) command {
	return command{
		code:       tpm2.TPMCCGetSessionAuditDigest,
		handles:    []tpm2.TPMHandle{tpm2.TPMRHEndorsement, key, session},
		passwords:  [][]byte{endorsementPassword, keyPassword},
		parameters: binary.BigEndian.AppendUint16(appendSized(nil, qualifier), uint16(tpm2.TPMAlgNull)),
	}
}

// in adds the command to the session's record.
func (c command) in(session tpm2.TPMHandle) command {
	c.audit = session
	return c
}

// opening makes the command the first of the session's record.
func (c command) opening(session tpm2.TPMHandle) command {
	c.audit, c.reset = session, true
	return c
}

func (c command) bytes() []byte {
	b := make([]byte, headerSize, 192)
	binary.BigEndian.PutUint16(b, uint16(tpm2.TPMSTSessions))
	binary.BigEndian.PutUint32(b[6:], uint32(c.code))
	for _, h := range c.handles {
		b = binary.BigEndian.AppendUint32(b, uint32(h))
	}
	b = append(b, 0, 0, 0, 0)
	sessions := len(b)
	for _, password := range c.passwords {
		b = appendSession(b, tpm2.TPMRSPW, nil, 0, password)
	}
	if c.audit != 0 {
		attributes := byte(continueSession | auditSession)
		if c.reset {
			attributes |= auditReset
		}
		// The session has no key, so it takes an empty HMAC and its nonce
		// protects nothing.
		b = appendSession(b, c.audit, make([]byte, nonceSize), attributes, nil)
	}
	binary.BigEndian.PutUint32(b[sessions-4:], uint32(len(b)-sessions))
	b = append(b, c.parameters...)
	binary.BigEndian.PutUint32(b[2:], uint32(len(b)))
	return b
}

func appendSession(b []byte, handle tpm2.TPMHandle, nonce []byte, attributes byte, auth []byte) []byte {
	b = appendSized(binary.BigEndian.AppendUint32(b, uint32(handle)), nonce)
	return appendSized(append(b, attributes), auth)
}

func appendSized(b, data []byte) []byte {
	return append(binary.BigEndian.AppendUint16(b, uint16(len(data))), data...)
}

// run returns the parameters of the command's response.
func (l *link) run(ctx context.Context, c command) ([]byte, error) {
	response, err := l.send(ctx, c.bytes())
	if err != nil {
		return nil, err
	}
	s := cryptobyte.String(response[headerSize:])
	var size uint32
	var parameters []byte
	if !s.ReadUint32(&size) || !s.ReadBytes(&parameters, int(size)) {
		return nil, errMalformed
	}
	return parameters, nil
}

// read runs an NV_Read, and returns as many bytes as it asked for.
func (l *link) read(ctx context.Context, c command) ([]byte, error) {
	parameters, err := l.run(ctx, c)
	if err != nil {
		return nil, err
	}
	s := cryptobyte.String(parameters)
	var data cryptobyte.String
	if !s.ReadUint16LengthPrefixed(&data) || len(data) != int(binary.BigEndian.Uint16(c.parameters)) {
		return nil, errMalformed
	}
	return data, nil
}
