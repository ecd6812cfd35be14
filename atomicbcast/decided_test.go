package atomicbcast

import (
	"fmt"
	"math"
	"slices"
	"testing"
)

// Any reader can ask a member for a page, which is made between two steps of ordering.
func TestAPageOfAgreementsDoesNotGatherThemAll(t *testing.T) {
	const count, pageSize = 3000, 100
	var all []Agreement
	m := &Machine{}
	m.agreements.all = map[Topic]*agreement{}
	for i := range count {
		a := Agreement{Topic: Topic{Protocol: MR, Name: fmt.Sprintf("%04d", i)}, Decision: "v"}
		all, m.agreements.all[a.Topic] = append(all, a), &agreement{topic: a.Topic, decision: a.Decision}
	}
	var after Topic
	for want := range slices.Chunk(all, pageSize) {
		page := m.Agreements(after, pageSize)
		if !slices.Equal(page, want) || cap(page) > 4*pageSize {
			t.Fatalf("after %q: %d agreements in room for %d, want %s to %s", after.Name, len(page), cap(page), want[0].Name, want[pageSize-1].Name)
		}
		after = page[pageSize-1].Topic
	}
	if rest := m.Agreements(after, pageSize); len(rest) > 0 {
		t.Errorf("after the last come %v", rest)
	}
	if !slices.Equal(m.Agreements(Topic{}, math.MaxInt), all) {
		t.Error("without a limit some are missing")
	}
}
