// Package report keeps the benchmark's samples, and turns them into verdicts,
// tables and a plot.
package report

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/pawl-bft/pawl/internal/cli/load"
)

const version = 1

// System is what a case measures.
type System string

// The systems. A peer's program has its name in lower case.
const (
	Pawl     System = "Pawl"
	CometBFT System = "CometBFT"
	Raft     System = "Raft"
)

// Scenario is a group of cases that share a table.
type Scenario string

// The scenarios.
const (
	Throughput Scenario = "throughput"
	Lone       Scenario = "lone"
	Chip       Scenario = "tpm100"
	SlowChip   Scenario = "tpm600"
	Clients    Scenario = "clients"
	Kill       Scenario = "kill"
	SlowMember Scenario = "slow"
	Overload   Scenario = "overload"
	Members    Scenario = "members"
	Sizes      Scenario = "sizes"
)

// The variants that targets tell apart.
const (
	Saturated  = "saturated"
	OneAtATime = "one at a time"
)

// Case is one thing to measure.
type Case struct {
	Scenario Scenario `json:"scenario"`
	System   System   `json:"system"`
	Variant  string   `json:"variant"`
	// InFlight counts messages, however they are packed, over all clients.
	InFlight int `json:"in_flight"`
}

var notInSlug = regexp.MustCompile(`[^a-z0-9]+`)

// Slug names the case on a command line and in a file's name.
func (c Case) Slug() string {
	return notInSlug.ReplaceAllString(strings.ToLower(fmt.Sprintln(c.Scenario, c.System, c.Variant))+fmt.Sprint(c.InFlight), "-")
}

// Sample is one measurement of a case.
type Sample struct {
	load.Result
	// PeakMiB is the most resident memory of any node.
	PeakMiB float64 `json:"peak_mib,omitempty"`
	// Received is the most bytes that a node received for each byte of payload.
	Received float64 `json:"received_per_payload_byte,omitempty"`
	// Modest is what a modest client got beside the load.
	Modest *load.Result `json:"modest,omitempty"`
	// Refused says that the load ended with the error for overload.
	Refused bool   `json:"refused,omitempty"`
	Error   string `json:"error,omitempty"`
}

func (s Sample) String() string {
	if s.Error != "" {
		return "FAILED: " + s.Error
	}
	return fmt.Sprintf("%9s/s  p50 %s ms  p99 %s ms  pause %s ms", number(s.MessagesPerSecond), number(s.P50), number(s.P99), number(s.LongestPause))
}

// Series is the repeats of a case.
type Series struct {
	Case
	Samples []Sample `json:"samples"`
}

// Run says where and how samples were taken.
type Run struct {
	Began    time.Time `json:"began"`
	Machine  string    `json:"machine"`
	Duration string    `json:"duration"`
}

// Results is the content of the results file.
type Results struct {
	Version int `json:"version"`
	// Runs has several entries after a merge.
	Runs   []Run    `json:"runs"`
	Series []Series `json:"series"`
}

func (r *Results) series(c Case) *Series {
	i := slices.IndexFunc(r.Series, func(s Series) bool { return s.Case == c })
	if i < 0 {
		i, r.Series = len(r.Series), append(r.Series, Series{Case: c})
	}
	return &r.Series[i]
}

// Add records one more repeat of a case.
func (r *Results) Add(c Case, sample Sample) {
	s := r.series(c)
	s.Samples = append(s.Samples, sample)
}

// Merge replaces the cases that fresh has, and keeps the rest.
func (r *Results) Merge(fresh Results) {
	r.Runs = append(r.Runs, fresh.Runs...)
	for _, s := range fresh.Series {
		*r.series(s.Case) = s
	}
}

// Load reads a results file.
func Load(path string) (Results, error) {
	var r Results
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &r)
	}
	if err == nil && r.Version != version {
		err = fmt.Errorf("its version is %d and not %d", r.Version, version)
	}
	if err != nil {
		return r, fmt.Errorf("read %s: %w; a whole run makes a new one", path, err)
	}
	return r, nil
}

// Save writes a results file.
func (r *Results) Save(path string) error {
	r.Version = version
	text, err := json.MarshalIndent(r, "", "\t")
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(text, '\n'), 0o644)
}
