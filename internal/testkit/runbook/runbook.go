//go:build linux

// Package runbook runs the shell blocks of docs/runbook.md, so that the page cannot
// drift from the program.
package runbook

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// Organiser stands for the organiser's machine. Hosts are numbered from 1.
const Organiser = 0

// places says where a block runs, by its first line.
var places = map[string][]int{
	"# On the organiser's machine": {Organiser},
	"# On each host":               {1, 2, 3},
	"# On hosts 1 and 2":           {1, 2},
	"# On host 2":                  {2},
	"# On host 3":                  {3},
}

var shellBlock = regexp.MustCompile("(?s)```sh\n(.*?)\n```")

// Site is the machines on which blocks run.
type Site interface {
	// Shell starts a script on a machine.
	Shell(host int, script string) *harness.Process
	// Serve has a host's member run from now on. command is the block's `pawl run`.
	Serve(host int, command string)
}

// Section is the text below a second-level heading, starting with the heading.
type Section string

// Page is the sections of a page that have shell blocks.
type Page []Section

// Read reads a page.
func Read(t testing.TB, path string) Page {
	t.Helper()
	page, err := os.ReadFile(path)
	require.NoError(t, err)
	var sections Page
	for text := range strings.SplitSeq(string(page), "\n## ") {
		if shellBlock.MatchString(text) {
			sections = append(sections, Section(text))
		}
	}
	return sections
}

// Find returns one section.
func (p Page) Find(t testing.TB, heading string) Section {
	t.Helper()
	i := slices.IndexFunc(p, func(s Section) bool { return s.Heading() == heading })
	if i < 0 {
		t.Fatalf("the page has no section %q with a shell block", heading)
	}
	return p[i]
}

// Heading returns the section's first line.
func (s Section) Heading() string { return firstLine(string(s)) }

// Blocks returns the section's shell blocks.
func (s Section) Blocks() (blocks []string) {
	for _, match := range shellBlock.FindAllStringSubmatch(string(s), -1) {
		blocks = append(blocks, match[1])
	}
	return blocks
}

// Block returns the first block that starts with the comment.
func (s Section) Block(t testing.TB, comment string) string {
	t.Helper()
	blocks := s.Blocks()
	i := slices.IndexFunc(blocks, func(block string) bool { return firstLine(block) == comment })
	if i < 0 {
		t.Fatalf("no block of %q starts with %q", s.Heading(), comment)
	}
	return blocks[i]
}

// Follow runs each block where its first line says. before, unless it is nil, runs
// before each.
func (s Section) Follow(t testing.TB, site Site, before func(block string)) {
	t.Helper()
	for _, block := range s.Blocks() {
		hosts := places[firstLine(block)]
		if hosts == nil {
			t.Fatalf("a block does not say where it runs:\n%s", block)
		}
		if before != nil {
			before(block)
		}
		script, flags, serves := strings.Cut(block, "\npawl run ")
		var running []*harness.Process
		for _, host := range hosts {
			running = append(running, site.Shell(host, script))
		}
		for i, host := range hosts {
			running[i].Succeed()
			if serves {
				site.Serve(host, "pawl run "+flags)
			}
		}
	}
}

func firstLine(text string) string {
	line, _, _ := strings.Cut(text, "\n")
	return line
}
