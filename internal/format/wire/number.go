package wire

import "math"

// Int converts a member's, a stream's or a chunk's number from the wire. The result
// is never negative, even on 32-bit machines.
func Int(n uint32) int { return int(min(n, math.MaxInt32)) }
