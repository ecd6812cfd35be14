//go:build !amd64 || purego

package twinhash

const available = false

func sumPair(_, _ *[32]byte, _ *[2][laneSize]byte, _ int) {}
