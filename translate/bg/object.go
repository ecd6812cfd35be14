package bg

import (
	"slices"

	wire "github.com/pawl-bft/pawl/internal/family/bgwire"
)

// object is the paper's arrays values and all_views.
type object struct {
	values []string
	views  []wire.Set
	// known has the simulators whose values have arrived.
	known wire.Set
	// offered says that this simulator has proposed.
	offered, decided bool
}

func (a *Agreement) object(number int) *object {
	if a.objects[number] == nil {
		n := a.group.Simulators
		a.objects[number] = &object{values: make([]string, n), views: make([]wire.Set, n)}
	}
	return a.objects[number]
}

// decide looks for the smallest set of simulators that saw nobody outside it, and
// takes its least value. Of any two proposers one sees the other, so such sets are
// nested: whoever knows one of them knows the smallest.
func (o *object) decide() (string, bool) {
	var smallest wire.Set
	for j := range o.views {
		if set, ok := o.closure(j + 1); ok && (smallest == 0 || set.Len() < smallest.Len()) {
			smallest = set
		}
	}
	var values []string
	for j, value := range o.values {
		if smallest.Has(j + 1) {
			values = append(values, value)
		}
	}
	if values == nil {
		return "", false
	}
	return slices.Min(values), true
}

// closure follows views from a simulator. It fails if one of them has not arrived.
func (o *object) closure(simulator int) (wire.Set, bool) {
	set := wire.Only(simulator)
	for before := wire.Set(0); set != before; {
		before = set
		for j, view := range o.views {
			if !set.Has(j + 1) {
				continue
			}
			if view == 0 {
				return 0, false
			}
			set |= view
		}
	}
	return set, true
}
