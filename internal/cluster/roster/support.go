package roster

import "fmt"

// SupportStatement is what a member signs to say that it supports the features of a
// switch. It holds for one roster version, and so lapses with the next change.
func (c *Change) SupportStatement(cluster [32]byte) []byte {
	w := statement("support", cluster)
	w.Uint(c.Version)
	c.Features.Encode(&w)
	return w
}

// Supported returns nil if every member has signed its support for a switch. verify may be nil.
//
// f+1 or a quorum would not do. Any member that is left out may be a correct one, and
// would have to stop, which spends a fault that the cluster was to tolerate.
func (r *Roster) Supported(c *Change, verify Verify) error {
	statement := c.SupportStatement(r.Cluster)
	for _, m := range r.Members {
		if !check(m.Key, statement, c.Support[m.Number], verify) {
			return fmt.Errorf("member %d has not signed its support", m.Number)
		}
	}
	return nil
}
