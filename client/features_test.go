package client_test

import (
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/client"
)

func TestOneMemberCannotMakeTheOthersSeemToLackAFeature(t *testing.T) {
	s := client.Status{Needed: 2}
	for n := 1; n <= 3; n++ {
		s.Members = append(s.Members, client.MemberStatus{Member: n, Reachable: true, State: client.StateOrdering, Linked: []int{1, 2, 3}})
	}
	s.Members[0].Features, s.Members[0].FeaturesOn = []string{"a"}, []string{"a", "a"}
	if on := s.FeaturesOn(); len(on) > 0 || s.Spare() != 1 {
		t.Errorf("on one member's word, %v is on and %d may fail", on, s.Spare())
	}
	s.Members[1].Features, s.Members[1].FeaturesOn = []string{"a"}, []string{"a"}
	if on := s.FeaturesOn(); !slices.Equal(on, []string{"a"}) || s.Spare() != 0 {
		t.Errorf("on two members' word, %v is on and %d may fail", on, s.Spare())
	}
}
