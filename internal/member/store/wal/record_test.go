package wal

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"
)

const testMarker = 1 << 63

// FuzzHeader supplies the checksum, to reach the checks behind it.
func FuzzHeader(f *testing.F) {
	const at = 1<<32 + 99
	f.Add(header{Label: Label{Seal, 1, 1}, certificateSize: 9, draft: 1 << 32}.encode(nil, testMarker, at)[:HeaderSize-4])
	f.Fuzz(func(t *testing.T, b []byte) {
		b = binary.BigEndian.AppendUint32(slices.Clone(b), headerSum(b, testMarker, at))
		h, ok := parseHeader(b, testMarker, at)
		if ok && (!bytes.Equal(h.encode(nil, testMarker, at), b[:HeaderSize]) || h.bodySize() > MaxCertificateSize+MaxPayloadSize) {
			t.Fatalf("accepted %+v", h)
		}
	})
}

func BenchmarkHeader(b *testing.B) {
	const at = 1<<32 + 99
	h := header{Label: Label{Frame, 1, 1}, certificateSize: 9, payloadSize: 256}
	encoded := h.encode(nil, testMarker, at)
	b.Run("encode", func(b *testing.B) {
		for b.Loop() {
			encoded = h.encode(encoded, testMarker, at)
		}
	})
	b.Run("parse", func(b *testing.B) {
		for b.Loop() {
			if _, ok := parseHeader(encoded, testMarker, at); !ok {
				b.Fatal("refused")
			}
		}
	})
}
