package feature

import (
	"errors"
	"fmt"
	"slices"
)

// ExpressMode says whether a new cluster starts with Express on.
type ExpressMode string

// ExpressAuto, like the zero value, turns it on where a wormhole is a TPM chip.
const (
	ExpressAuto ExpressMode = "auto"
	ExpressOn   ExpressMode = "on"
	ExpressOff  ExpressMode = "off"
)

// Founding is ForNewCluster, with Express as the mode says. chip is whether any wormhole is one.
func (mode ExpressMode) Founding(application []string, chip bool) (Set, error) {
	founding, err := ForNewCluster(application)
	switch none := slices.Equal(application, []string{None}); {
	case err != nil:
		return nil, fmt.Errorf("--features: %w", err)
	case !slices.Contains([]ExpressMode{"", ExpressAuto, ExpressOn, ExpressOff}, mode):
		return nil, fmt.Errorf("--express is %q; use auto, on or off", mode)
	case none && mode == ExpressOn:
		return nil, errors.New("--express on is a feature, which --features none rules out; leave out one of them")
	case mode == ExpressOn, chip && !none && mode != ExpressOff:
		return founding.With(Set{Express}), nil
	}
	return founding, nil
}
