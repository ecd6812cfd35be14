//go:build linux

package accidents_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
)

func TestDeepNestingIsRefused(t *testing.T) {
	t.Parallel()
	const refusal = "nest more than 32 deep"
	deep := func(level string) string { return strings.Repeat(level, 5_000_000/len(level)) }
	aliases := "k0: &k0 [x]\n"
	for i := range 40 {
		aliases += fmt.Sprintf("k%[1]d: &k%[1]d [*k%[2]d]\n", i+1, i)
	}
	for _, c := range []struct{ name, text, want string }{
		{"arrays.toml", "version = 1\na = " + deep("["), "line 2: lists or sections " + refusal},
		{"tables.toml", "a = " + deep("{a="), refusal},
		{"lines.toml", "a = " + deep("[#]\n"), refusal},
		{"strings.toml", "a = " + deep(`["]\"",']\',"""]"""",`), refusal},
		{"key.toml", deep("a.") + "a = 1", refusal},
		{"header.toml", "[" + deep(`"a".`) + "a]", refusal},
		{"flow.yaml", "a: " + deep("["), "max depth"},
		{"block.yaml", deep("- "), "max depth"},
		{"aliases.yaml", aliases, refusal},
		{"arrays.json", `{"a":` + deep("["), "max depth"},
	} {
		t.Run(c.name, func(t *testing.T) {
			path := write(t, c.name, c.text)
			harness.Start(t, nil, "status", "--cluster", path).Fail(path, c.want)
			harness.Start(t, nil, "run", "--config", path).Fail(path, c.want)
		})
	}
}

func TestBracketsInTextAreNotNesting(t *testing.T) {
	t.Parallel()
	c, noise := single(t), strings.Repeat("[{.", 40)
	text := fmt.Sprintf(`version = 1 # %[1]s it's
member = 1
cluster = '%[2]s'
key = """%[3]s/node1/node.key"""
data = "\"%[1]s"
wormhole.address = "soft"
wormhole.dir = '''%[3]s/node1/wormhole'''
wormhole.owner_password_file = '''it's %[1]s''''
`, noise, c.File, c.Dir)
	harness.NewNode(t, 1, write(t, "node.toml", text)).Start()
}
