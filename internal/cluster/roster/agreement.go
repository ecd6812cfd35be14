package roster

import "github.com/pawl-bft/pawl/atomicbcast"

// AgreementStatement is what a member signs to tell a backup how a named agreement
// was decided.
func AgreementStatement(cluster [32]byte, a atomicbcast.Agreement) []byte {
	w := statement("agreement", cluster)
	w.Int(int(a.Protocol))
	w.String(a.Name)
	w.String(a.Decision)
	return w
}
