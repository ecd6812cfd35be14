package tpm

import (
	"context"

	"github.com/google/go-tpm/tpm2"
)

// Jump returns the bits that a power cut sets in the counter. They are the TPM's
// TPM_PT_ORDERLY_COUNT, which is one less than a power of two.
func (w *Wormhole) Jump(ctx context.Context) (bits uint64, err error) {
	err = w.do(ctx, "read the orderly count", func() error {
		count, err := property(ctx, w.link, tpm2.TPMPTOrderlyCount)
		bits = uint64(count)
		return err
	})
	return bits, err
}
