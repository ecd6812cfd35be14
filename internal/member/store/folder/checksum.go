package folder

import "hash/crc32"

// FormatVersion is the version of every format in the folder.
const FormatVersion = 1

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum continues a CRC-32C from seed.
func Checksum(seed uint32, b []byte) uint32 { return crc32.Update(seed, castagnoli, b) }

// PlaceSeed derives a checksum's seed from where its bytes belong, so that bytes
// which are sound but misplaced do not verify.
func PlaceSeed(secret, place uint64) uint32 {
	x := (secret ^ place) * 0x9e3779b97f4a7c15
	x = (x ^ x>>32) * 0x9e3779b97f4a7c15
	return uint32(x >> 32)
}
