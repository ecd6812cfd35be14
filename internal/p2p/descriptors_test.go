package p2p

import (
	"testing"

	"github.com/pawl-bft/pawl/internal/format/limit"
)

func TestSocketSharesLeaveTheReserve(t *testing.T) {
	for _, members := range []int{1, 3, limit.Members} {
		reserve, wanted := reservedFiles+members*filesPerMember, filesWanted(members)
		for files := 64; files <= 2*wanted; files++ {
			s := shareSockets(files, members)
			whole := s == socketShares{clients: MaxClients, strangers: maxStrangers, handshakes: maxHandshakes}
			left := files - s.clients - s.strangers - s.handshakes
			if min(s.clients, s.strangers, s.handshakes) < 1 || left < min(reserve, files*3/4) || whole != (files >= wanted) {
				t.Fatalf("%d files and %d members give %+v", files, members, s)
			}
		}
	}
}
