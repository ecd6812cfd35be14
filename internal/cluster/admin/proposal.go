// Package admin is the admins' side of a change to a cluster: the file in which
// it travels between them, what it means in plain words, and whether the members
// can afford it.
package admin

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
)

const proposalVersion = 1

// proposal has no description of the change, since a reader could be misled by one.
type proposal struct {
	Version int    `json:"version"`
	Cluster string `json:"cluster"`
	Change  []byte `json:"change"`
}

// EncodeProposal returns the file that carries a change and its approvals.
func EncodeProposal(cluster [32]byte, c *roster.Change) []byte {
	b, _ := json.MarshalIndent(proposal{proposalVersion, hex.EncodeToString(cluster[:]), c.Bytes()}, "", "  ") // It holds only a number, text and bytes.
	return append(b, '\n')
}

// LoadProposals reads copies of one proposal, and pools their approvals.
func LoadProposals(cluster [32]byte, paths ...string) (*roster.Change, error) {
	var pooled *roster.Change
	for _, path := range paths {
		text, err := config.ReadText(path)
		if err != nil {
			return nil, err
		}
		c, err := parseProposal(cluster, text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		if pooled == nil {
			pooled = c
		} else if !bytes.Equal(pooled.Statement(cluster), c.Statement(cluster)) {
			return nil, fmt.Errorf("%s and %s hold different changes; apply one change at a time", paths[0], path)
		}
		for _, a := range c.Approvals {
			if !slices.ContainsFunc(pooled.Approvals, func(b roster.Approval) bool { return a.Admin == b.Admin }) {
				pooled.Approvals = append(pooled.Approvals, a)
			}
		}
	}
	return pooled, nil
}

func parseProposal(cluster [32]byte, text string) (*roster.Change, error) {
	var p proposal
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(&p)
	if p.Version > proposalVersion {
		return nil, fmt.Errorf("the proposal has version %d, and this release reads %d; use the release that wrote it", p.Version, proposalVersion)
	}
	if _, end := decoder.Token(); err != nil || p.Version != proposalVersion || !errors.Is(end, io.EOF) {
		return nil, errors.New("not a proposal; name a file that --propose wrote")
	}
	if p.Cluster != hex.EncodeToString(cluster[:]) {
		return nil, errors.New("the proposal is for another cluster; check --cluster")
	}
	c, err := roster.ParseChange(p.Change)
	if err != nil {
		return nil, fmt.Errorf("%w; copy the file again", err)
	}
	if len(c.Approvers(cluster, nil)) != len(c.Approvals) {
		return nil, errors.New("the proposal was altered after it was approved; copy the file again")
	}
	return c, nil
}
