package ledger

// locateSpan bounds Locate to some tens of milliseconds.
const locateSpan = 1 << 12

// Locate looks around near for the index at which an audit path does hold. It
// only serves to explain a refusal: a hash cannot show which of its inputs changed,
// but finding the true index shows that the index did.
func (c Checkpoint) Locate(leaf Hash, proof []Hash, near uint64) (uint64, bool) {
	near = min(near, c.Size)
	for index := near - min(near, locateSpan); index < min(near+locateSpan, c.Size); index++ {
		if c.VerifyInclusion(index, leaf, proof) == nil {
			return index, true
		}
	}
	return 0, false
}
