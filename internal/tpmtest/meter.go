package tpmtest

import (
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// A command's code, and a response's, follow the tag and the size.
const (
	codeOffset = 6
	headerSize = 10
	// keyOffset is where GetSessionAuditDigest names its key, in the second handle.
	keyOffset = headerSize + 4
)

// crowded lists the codes with which a TPM says that other programs have left it no room.
var crowded = []tpm2.TPMRC{tpm2.TPMRCContextGap, tpm2.TPMRCSessionMemory, tpm2.TPMRCSessionHandles, tpm2.TPMRCObjectMemory, tpm2.TPMRCNVSpace}

// meter times the commands that a TPM carries out. Refused ones do not count.
type meter struct {
	mu    sync.Mutex
	times map[tpm2.TPMCC][]time.Duration
	// disturbed is set when the TPM cannot be reached, or is crowded. A check that
	// fails then says nothing of the TPM.
	disturbed atomic.Bool
}

func newMeter() *meter { return &meter{times: map[tpm2.TPMCC][]time.Duration{}} }

func (m *meter) wrap(dial tpm.Dialer) tpm.Dialer {
	return func(ctx context.Context) (tpm.Conn, error) {
		conn, err := dial(ctx)
		if err != nil {
			m.disturbed.Store(true)
			return nil, err
		}
		return metered{conn, m}, nil
	}
}

// flashWrites estimates them from the commands, since a TPM does not tell. Defining an
// index counts twice, for the first increment of a counter, which is always stored.
func (m *meter) flashWrites(signaturesPerWrite uint64) uint64 {
	count := func(code tpm2.TPMCC) uint64 { return uint64(len(m.times[code])) }
	return count(tpm2.TPMCCEvictControl) + 2*count(tpm2.TPMCCNVDefineSpace) + count(tpm2.TPMCCNVUndefineSpace) +
		count(tpm2.TPMCCNVExtend) + count(tpm2.TPMCCNVWrite) + count(tpm2.TPMCCNVIncrement)/signaturesPerWrite
}

type metered struct {
	tpm.Conn
	meter *meter
}

func (c metered) Unwrap() tpm.Conn { return c.Conn }

func (c metered) Exchange(ctx context.Context, command []byte) ([]byte, error) {
	start := time.Now()
	response, err := c.Conn.Exchange(ctx, command)
	took := time.Since(start)
	if err != nil || len(response) < headerSize {
		c.meter.disturbed.Store(true)
		return response, err
	}
	switch result := tpm2.TPMRC(binary.BigEndian.Uint32(response[codeOffset:])); {
	case slices.Contains(crowded, result):
		c.meter.disturbed.Store(true)
	case result == tpm2.TPMRCSuccess && !isRehearsal(command):
		c.meter.mu.Lock()
		defer c.meter.mu.Unlock()
		code := codeOf(command)
		c.meter.times[code] = append(c.meter.times[code], took)
	}
	return response, nil
}

func codeOf(command []byte) tpm2.TPMCC {
	return tpm2.TPMCC(binary.BigEndian.Uint32(command[codeOffset:]))
}

// isRehearsal reports an audit without a key. It signs nothing, and would flatter the median.
func isRehearsal(command []byte) bool {
	return codeOf(command) == tpm2.TPMCCGetSessionAuditDigest && tpm2.TPMHandle(binary.BigEndian.Uint32(command[keyOffset:])) == tpm2.TPMRHNull
}

var commandNames = map[tpm2.TPMCC]string{
	tpm2.TPMCCContextLoad:           "ContextLoad",
	tpm2.TPMCCContextSave:           "ContextSave",
	tpm2.TPMCCCreatePrimary:         "CreatePrimary",
	tpm2.TPMCCEvictControl:          "EvictControl",
	tpm2.TPMCCFlushContext:          "FlushContext",
	tpm2.TPMCCGetCapability:         "GetCapability",
	tpm2.TPMCCGetSessionAuditDigest: "GetSessionAuditDigest",
	tpm2.TPMCCHash:                  "Hash",
	tpm2.TPMCCNVCertify:             "NV_Certify",
	tpm2.TPMCCNVDefineSpace:         "NV_DefineSpace",
	tpm2.TPMCCNVExtend:              "NV_Extend",
	tpm2.TPMCCNVIncrement:           "NV_Increment",
	tpm2.TPMCCNVRead:                "NV_Read",
	tpm2.TPMCCNVReadPublic:          "NV_ReadPublic",
	tpm2.TPMCCNVUndefineSpace:       "NV_UndefineSpace",
	tpm2.TPMCCNVWrite:               "NV_Write",
	tpm2.TPMCCReadClock:             "ReadClock",
	tpm2.TPMCCReadPublic:            "ReadPublic",
	tpm2.TPMCCSign:                  "Sign",
	tpm2.TPMCCStartAuthSession:      "StartAuthSession",
}
