package codec

import (
	"encoding/hex"
	"math"
	"testing"
)

type fields struct {
	small  uint8
	medium uint16
	large  uint32
	huge   uint64
	flag   bool
	text   string
}

func readFields(b []byte) (fields, error) {
	r := NewReader(b)
	r.Expect("tag")
	f := fields{r.Uint8(), r.Uint16(), r.Uint32(), r.Uint64(), r.Bool64(), string(r.Bytes64())}
	return f, r.Close()
}

func TestFixedWidthFields(t *testing.T) {
	want := fields{1, 0x0203, 0x04050607, 0x08090a0b0c0d0e0f, true, "hi"}
	w := Writer("tag")
	w.Uint8(want.small)
	w.Uint16(want.medium)
	w.Uint32(want.large)
	w.Uint64(want.huge)
	w.Bool64(want.flag)
	w.Bytes64([]byte(want.text))
	const encoding = "746167" + "0102030405060708090a0b0c0d0e0f" + "0000000000000001" + "0000000000000002" + "6869"
	if got := hex.EncodeToString(w); got != encoding {
		t.Fatalf("written as %s", got)
	}
	if got, err := readFields(w); err != nil || got != want {
		t.Fatalf("read as %+v (%v)", got, err)
	}
	for size := range w {
		if got, err := readFields(w[:size]); err == nil || got.text != "" {
			t.Errorf("the first %d bytes read as %+v (%v)", size, got, err)
		}
	}
	if _, err := readFields(append(w, 0)); err == nil {
		t.Error("a byte left over was accepted")
	}
}

func TestReaderRefusesAndThenReadsZeros(t *testing.T) {
	var w Writer
	w.Uint64(2)
	w.Uint64(math.MaxUint64)
	for name, read := range map[string]func(*Reader){
		"over the limit":      func(r *Reader) { r.Uint64UpTo(1) },
		"neither 0 nor 1":     func(r *Reader) { r.Bool64() },
		"more items than fit": func(r *Reader) { r.Count64(5) },
		"a vast length":       func(r *Reader) { r.Uint64(); r.Bytes64() },
		"a negative length":   func(r *Reader) { r.Take(-1) },
		"another tag":         func(r *Reader) { r.Expect("tag") },
		"a failed condition":  func(r *Reader) { r.Require(false, "wrong") },
	} {
		r := NewReader(w)
		read(r)
		if r.Err() == nil || r.Uint8() != 0 || len(r.Rest()) > 0 {
			t.Errorf("%s: the reading went on (%v)", name, r.Err())
		}
	}
	if r := NewReader(w); r.Count64(4) != 2 || len(r.Rest()) != 8 || r.Close() != nil {
		t.Errorf("a list that just fits: %v", r.Err())
	}
}
