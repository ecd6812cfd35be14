package gateway

import (
	"encoding/hex"
	"reflect"
	"testing"

	"github.com/pawl-bft/pawl/atomicbcast"
)

// releasedRecord is what the release writes for the record in the test below.
const releasedRecord = "01fffffffffffffffe030000000000000000000000000000000000000000000000000000000000000400010002070000" +
	"0000000000000000000000000000000000000000000000000000000000000000000000000800000000000000090a0000" +
	"000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000" +
	"0000000000000000000000000b00000000000000050000000000000006726573756c74043eeb8c"

func TestRecordKeepsItsEncoding(t *testing.T) {
	want := record{
		created: -2, request: digest{3, 31: 4}, firsts: []uint64{5, 6}, result: []byte("result"),
		seals: []seal{{atomicbcast.Session{Client: atomicbcast.ClientKey{7}, Nonce: 8, Since: 9}, [64]byte{10, 63: 11}}},
	}
	if got := hex.EncodeToString(want.bytes()); got != releasedRecord {
		t.Fatalf("written as %s", got)
	}
	if got, err := parseRecord(want.bytes()); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("read as %+v (%v)", got, err)
	}
}
