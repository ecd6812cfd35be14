package proxy

import (
	"context"
	"encoding/binary"
	"io"

	"github.com/google/go-tpm/tpm2"
)

// TPM listens on the unix socket at path for the TPM on the one at target. It
// delays GetSessionAuditDigest, the one command of a certificate that signs.
func TPM(path, target string) (*Proxy, error) {
	return start("unix", path, target, (*Proxy).delaySignatures, (*Proxy).pass)
}

func (p *Proxy) delaySignatures(ctx context.Context, to io.Writer, from io.Reader) {
	// A command begins with a tag of two bytes, its size and its code.
	const headerSize, maxCommand = 10, 4096
	command := make([]byte, maxCommand)
	for {
		if _, err := io.ReadFull(from, command[:headerSize]); err != nil {
			return
		}
		size, code := binary.BigEndian.Uint32(command[2:]), tpm2.TPMCC(binary.BigEndian.Uint32(command[6:]))
		if size < headerSize || size > maxCommand {
			return
		}
		if _, err := io.ReadFull(from, command[headerSize:size]); err != nil {
			return
		}
		if code == tpm2.TPMCCGetSessionAuditDigest && !sleepUntil(ctx, p.due()) {
			return
		}
		if _, err := to.Write(command[:size]); err != nil {
			return
		}
	}
}
