package wire_test

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/pawl-bft/pawl/internal/format/wire"
)

func TestReadTellsEndFromTruncationAndExcess(t *testing.T) {
	for input, want := range map[string]error{
		"":                                   io.EOF,
		"\x00\x00":                           io.ErrUnexpectedEOF,
		"\x00\x00\x00\x01\x00\x00\x00\x00":   io.ErrUnexpectedEOF,
		"\x00\x00\x00\x00\xff\xff\xff\xff":   wire.ErrTooLarge,
		"\x00\x00\x00\x05\x00\x00\x00\x00":   wire.ErrTooLarge,
		"\x00\x00\x00\x01\x00\x00\x00\x01hb": nil,
	} {
		if _, err := wire.Read(bytes.NewBufferString(input), 4, 4); !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", input, err, want)
		}
	}
}

func FuzzEnvelope(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x01\x00\x00\x00\x02hbb"))
	f.Fuzz(func(t *testing.T, input []byte) {
		e, err := wire.Read(bytes.NewReader(input), 64, 256)
		if err != nil {
			return
		}
		var out bytes.Buffer
		if _, err := e.WriteTo(&out); err != nil || !bytes.Equal(out.Bytes(), input[:e.Size()]) {
			t.Fatalf("wrote %q for %q: %v", out.Bytes(), input, err)
		}
	})
}
