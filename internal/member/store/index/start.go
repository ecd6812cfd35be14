package index

import "fmt"

// StartAt makes an index without runs go on from a log of that size. It is for the writer.
func (rs *Runs) StartAt(size uint64) error {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.size != 0 {
		return fmt.Errorf("a log of %d entries cannot start at %d", rs.size, size)
	}
	rs.size = size
	return nil
}
