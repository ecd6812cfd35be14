package feature

import "testing"

func TestExpressIsOnByChoiceOrWithAChip(t *testing.T) {
	for _, c := range []struct {
		mode        ExpressMode
		application []string
		chip, want  bool
	}{
		{"", nil, true, true},
		{ExpressAuto, []string{"refunds"}, true, true},
		{ExpressAuto, nil, false, false},
		{ExpressAuto, []string{None}, true, false},
		{ExpressOn, nil, false, true},
		{ExpressOff, nil, true, false},
	} {
		founding, err := c.mode.Founding(c.application, c.chip)
		if err != nil || founding.Has(Express) != c.want {
			t.Errorf("%+v gives %v, %v", c, founding, err)
		}
	}
}

func TestSeedShowsExpressWithoutTheApplication(t *testing.T) {
	if FoundingOrder(NewSeed(Set{"refunds"})).Has(Express) || !FoundingOrder(NewSeed(Set{Express, "refunds"})).Has(Express) {
		t.Error("the seed does not tell whether the cluster started with express ordering")
	}
}
