package signing

import (
	"testing"
	"time"

	"github.com/pawl-bft/pawl/wormhole"
)

func TestALongOutageIsTriedSeldomAndItsEndNoticedSoon(t *testing.T) {
	const timeout = time.Second
	m, now := New(1, timeout), time.Unix(1, 0)
	// outage has the wormhole fail for so long. It returns the tries that failed, and
	// how long after the end the next one came.
	outage := func(length time.Duration) (tries int, late time.Duration) {
		end := now.Add(length)
		for ; now.Before(end); tries++ {
			if !m.Step(now, View{}).Mark {
				t.Fatalf("try %d is not made when it is due", tries)
			}
			m.Marked(now, wormhole.Mark{}, wormhole.ErrUnavailable)
			now = m.Step(now, View{}).Again
		}
		m.Marked(now, wormhole.Mark{}, nil)
		m.mark = nil
		return tries, now.Sub(end)
	}
	if tries, late := outage(time.Hour); tries > 800 || late > 5*time.Second {
		t.Errorf("an hour's outage took %d tries, and its end was noticed after %v", tries, late)
	}
	if _, late := outage(16 * time.Second); late > time.Second {
		t.Errorf("the end of an outage of 16s was noticed after %v", late)
	}
	if tries, _ := outage(4 * timeout); tries != 8 {
		t.Errorf("a short outage after long ones took %d tries, want one each half timeout", tries)
	}
}
