// Package catalog lists the scenarios that `pawl sim` can run.
package catalog

import (
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/sim/bgsim"
	"github.com/pawl-bft/pawl/internal/sim/consensussim"
	"github.com/pawl-bft/pawl/internal/sim/logsim"
	"github.com/pawl-bft/pawl/internal/sim/pbftsim"
	"github.com/pawl-bft/pawl/internal/sim/rbsim"
	"github.com/pawl-bft/pawl/internal/sim/translatesim"
)

// All returns every scenario, in the order of the command's help.
func All() []sim.Scenario {
	return []sim.Scenario{
		rbsim.Scenario(),
		consensussim.MR(),
		consensussim.MREndorsed(),
		consensussim.BenOr(),
		logsim.Scenario(),
		translatesim.ARcast(),
		translatesim.OARcast(),
		translatesim.Broadcast(),
		translatesim.VR(),
		translatesim.Approx(),
		pbftsim.Scenario(),
		bgsim.Agreement(),
		bgsim.Simulation(),
	}
}
