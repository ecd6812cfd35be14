package cluster_test

import (
	"crypto/ed25519"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/viper"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
)

func TestSaveChangesKeepsTheFile(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	layout := setuptest.Init(t, setup.Options{Nodes: 1})
	c, err := cluster.Load(layout.ClusterFile())
	check(err)
	key, err := cluster.LoadKey(layout.NodeKey(1))
	check(err)
	var versions []*cluster.Cluster
	for latest := c; len(versions) < 2; versions = append(versions, latest) {
		next := *latest.Chain.Latest()
		next.Version, next.From = next.Version+1, next.From+1
		latest, err = latest.Extend(roster.Handover{Roster: &next, Signatures: roster.Signatures{1: ed25519.Sign(key, next.Statement())}})
		check(err)
	}

	yaml, settings := string(c.Encode()), viper.New()
	settings.SetConfigFile(layout.ClusterFile())
	check(settings.ReadInConfig())
	compact, err := json.Marshal(settings.AllSettings())
	check(err)
	var toml strings.Builder
	settings.SetConfigType("toml")
	check(settings.WriteConfigTo(&toml))
	for name, text := range map[string]string{
		"plain.yaml":  yaml + "# no line end",
		"crlf.yaml":   strings.ReplaceAll(yaml, "\n", "\r\n"),
		"first.yaml":  "changes: # none yet\n# about the version\n" + yaml,
		"inline.yaml": "changes: [] # none yet\n" + yaml,
		"one.json":    string(compact),
		"notes.toml":  "# ours\n" + toml.String(),
	} {
		dir := t.TempDir()
		path, link := filepath.Join(dir, "target"), filepath.Join(dir, name)
		check(os.WriteFile(path, []byte(text), 0o640))
		check(os.Symlink(path, link))
		for _, v := range append(versions, versions[0]) {
			check(v.SaveChanges(link, link))
		}
		saved, err := cluster.Load(link)
		check(err)
		after, err := os.ReadFile(path)
		check(err)
		info, err := os.Stat(path)
		check(err)
		if len(saved.Chain) != 3 || string(after) == text || info.Mode() != 0o640 {
			t.Errorf("%s has %d rosters and mode %v", name, len(saved.Chain), info.Mode())
		}
		for line := range strings.Lines(text) {
			if _, comment, ok := strings.Cut(line, "#"); ok && !strings.Contains(string(after), comment) {
				t.Errorf("%s has lost %q", name, comment)
			}
		}
	}

	if err := versions[0].SaveChanges(layout.ClusterFile(), layout.AdminKey()); err == nil {
		t.Error("a key file was overwritten")
	}
}
