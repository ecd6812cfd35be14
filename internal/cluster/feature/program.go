package feature

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

const (
	// reserved begins the names of Pawl's own features, and no application's.
	reserved = "pawl."
	// None stands for the empty set in a flag, and so is no feature's name.
	None = "none"
)

// builtIn lists Pawl's own features, oldest first. Add new ones at the end, and never
// remove one: see Program.Founding. docs/upgrading.md has the other steps.
var builtIn []string

// ErrLacking reports a program that cannot take part in a cluster.
var ErrLacking = errors.New("this program lacks a feature")

// Program is what one build of a member supports.
type Program struct {
	// Both lists are oldest first.
	builtIn, application []string
	// follower is set for a program that runs no application.
	follower bool
}

// Follower returns this build of Pawl as it replays a log for its order alone, which no
// application's feature changes.
func Follower() Program { return Program{builtIn: builtIn, follower: true} }

// NewProgram returns this build of Pawl, with the features that its application declares.
func NewProgram(application []string) (Program, error) {
	p := Program{builtIn: builtIn, application: slices.Clone(application)}
	for _, name := range application {
		if strings.HasPrefix(name, reserved) || name == None {
			return Program{}, fmt.Errorf("%.40q cannot be an application's feature: %q and names that begin with %q are Pawl's", name, None, reserved)
		}
	}
	if _, err := NewSet(slices.Concat(p.builtIn, application)...); err != nil {
		return Program{}, err
	}
	return p, nil
}

// Supported returns all its features.
func (p Program) Supported() Set { return Set(p.builtIn).With(p.application) }

// Check returns an error that wraps ErrLacking, unless the program supports all that is on.
func (p Program) Check(on Set) error {
	lacking := slices.DeleteFunc(on.Without(p.Supported()), func(name string) bool { return p.follower && !strings.HasPrefix(name, reserved) })
	if len(lacking) > 0 {
		return fmt.Errorf("%w that the cluster has switched on: run a build that supports %v", ErrLacking, lacking)
	}
	return nil
}
