package admin

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
)

// Feature is where one feature stands, by the members' own word.
type Feature struct {
	Name string `json:"name"`
	On   bool   `json:"on"`
	// A member that does not answer is in neither list.
	SupportedBy []int `json:"supported_by"`
	LackedBy    []int `json:"lacked_by"`
}

// Features lists every feature that is on, or that some member supports.
func Features(status client.Status) []Feature {
	names := feature.Set(status.FeaturesOn())
	for _, m := range status.Members {
		names = names.With(m.Features)
	}
	features := []Feature{}
	for _, name := range names {
		features = append(features, featureOf(status, name))
	}
	return features
}

func featureOf(status client.Status, name string) Feature {
	f := Feature{Name: name, On: slices.Contains(status.FeaturesOn(), name), SupportedBy: []int{}, LackedBy: []int{}}
	for _, m := range status.Members {
		if slices.Contains(m.Features, name) {
			f.SupportedBy = append(f.SupportedBy, m.Member)
		} else if m.Reachable {
			f.LackedBy = append(f.LackedBy, m.Member)
		}
	}
	return f
}

// Available returns the features that are off, and that every member supports.
func Available(status client.Status) feature.Set {
	var available feature.Set
	for _, f := range Features(status) {
		if !f.On && len(f.SupportedBy) == len(status.Members) {
			available = append(available, f.Name)
		}
	}
	return available
}

// CheckSupport names each member that stands in the way of a switch. The members check
// for themselves. This spares the others a promise that could not be used.
func CheckSupport(status client.Status, features feature.Set) error {
	var problems []string
	for _, m := range status.Members {
		if !m.Reachable {
			problems = append(problems, fmt.Sprintf("member %d does not answer (%s): start it, or remove it", m.Member, m.Error))
		}
	}
	for _, name := range features {
		switch f := featureOf(status, name); {
		case f.On:
			return fmt.Errorf("feature %s is on already; leave it out", name)
		case len(f.SupportedBy) == 0 && len(f.LackedBy) > 0:
			problems = append(problems, fmt.Sprintf(`no member reports feature %s: check the name with "pawl member features", or upgrade them`, name))
		case len(f.LackedBy) > 0:
			problems = append(problems, fmt.Sprintf("feature %s is missing on %s: upgrade first", name, Members(f.LackedBy)))
		}
	}
	if len(problems) > 0 {
		return fmt.Errorf("a switch needs the support of every member\n%s", strings.Join(problems, "\n"))
	}
	return nil
}

// CollectSupport has every member of the roster sign its support for an approved switch,
// and adds the signatures to it.
func CollectSupport(ctx context.Context, members *client.Client, now *roster.Roster, c *roster.Change) error {
	c.Support = nil
	request, support := c.Bytes(), roster.Signatures{}
	for _, m := range now.Members {
		signature, err := members.Support(ctx, m.Number, request)
		if err != nil {
			return fmt.Errorf("member %d has not signed its support: %w\nnothing was switched on; try again once \"pawl status\" shows it ordering", m.Number, err)
		}
		if !now.Signed(m.Number, c.SupportStatement(now.Cluster), signature, nil) {
			return fmt.Errorf("member %d gave a false signature of its support; replace it, or remove it", m.Number)
		}
		support[m.Number] = signature
	}
	c.Support = support
	return nil
}
