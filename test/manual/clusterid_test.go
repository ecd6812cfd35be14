package manual_test

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"math/big"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// This file follows "Cluster id" in docs/client-protocol.md.

func decodeKey(t *testing.T, id string) []byte {
	const digits = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"
	n := new(big.Int)
	for _, digit := range id {
		n.Mul(n, big.NewInt(58)).Add(n, big.NewInt(int64(strings.IndexRune(digits, digit))))
	}
	key, ok := bytes.CutPrefix(n.FillBytes(make([]byte, 38)), unhex("00 24 08 01 12 20"))
	if !ok {
		t.Fatalf("%s is not a key's id", id)
	}
	return key
}

func byteString(b []byte) []byte { return append(eight(uint64(len(b))), b...) }

func keyList(t *testing.T, text string) []byte {
	var keys [][]byte
	for _, id := range regexp.MustCompile(`12D3KooW\w+`).FindAllString(text, -1) {
		keys = append(keys, byteString(decodeKey(t, id)))
	}
	slices.SortFunc(keys, bytes.Compare)
	keys = slices.CompactFunc(keys, bytes.Equal)
	return append(eight(uint64(len(keys))), slices.Concat(keys...)...)
}

func TestClusterID(t *testing.T) {
	page := read("docs/client-protocol.md")
	file := find(t, page, "(?s)```yaml\n(.*?)```")
	// value reads as much YAML as the example uses: the rest of a line, and the deeper lines after it.
	value := func(key string) string { return strings.TrimSpace(find(t, file, `(?m)^`+key+`:(.*\n(?: .*\n)*)`)) }
	field := func(text, key string) string { return find(t, text, key+`: (\S+)`) }
	number := func(text, key string) uint64 { return must(strconv.ParseUint(field(text, key), 10, 64)) }

	members := strings.Split(value("members"), "- ")[1:]
	slices.SortFunc(members, func(a, b string) int { return cmp.Compare(number(a, "number"), number(b, "number")) })
	mebibytes := must(strconv.ParseUint(strings.TrimSuffix(value("snapshot_interval"), "MiB"), 10, 64))

	b := slices.Concat([]byte("pawl cluster v1\x00"), unbase64(value("seed")), eight(mebibytes<<20), eight(uint64(len(members))))
	for _, m := range members {
		b = slices.Concat(b, eight(number(m, "number")), byteString(decodeKey(t, field(m, "key"))),
			byteString([]byte(field(m, "kind"))), byteString(unbase64(field(m, "identity"))))
	}
	var all uint64
	if value("writers") == "all" {
		all = 1
	}
	b = slices.Concat(b, eight(all), keyList(t, value("writers")), eight(number(value("admins"), "threshold")), keyList(t, value("admins")))
	for _, m := range members {
		if strings.Contains(m, "endorsement:") {
			b = slices.Concat(b, eight(number(m, "number")), byteString(unbase64(field(m, "endorsement"))))
		}
	}
	if got, want := hex.EncodeToString(hash(b)), find(t, file, `# id (\w+)`); got != want {
		t.Errorf("the steps give %s, and the page says %s", got, want)
	}
}
