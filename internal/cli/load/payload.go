package load

import (
	"encoding/binary"
	"math/rand/v2"
)

// payloads makes random messages with SplitMix64, which is cheap enough not to
// take the processor from a cluster on the same machine.
type payloads struct {
	state  uint64
	size   int
	buffer []byte
}

func newPayloads(size int) payloads {
	return payloads{state: rand.Uint64(), size: size, buffer: make([]byte, (size+7)&^7)}
}

// next returns a message that is valid until the next call.
func (p *payloads) next() []byte {
	state := p.state
	for b := p.buffer; len(b) >= 8; b = b[8:] {
		state += 0x9e3779b97f4a7c15
		z := (state ^ state>>30) * 0xbf58476d1ce4e5b9
		z = (z ^ z>>27) * 0x94d049bb133111eb
		binary.LittleEndian.PutUint64(b, z^z>>31)
	}
	p.state = state
	return p.buffer[:p.size]
}
