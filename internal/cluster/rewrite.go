package cluster

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/google/renameio/v2"

	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
)

// A parser would lose comments and layout, so the list of changes is found by
// its shape, and the edited text is then parsed to prove the edit right.
var (
	yamlList    = regexp.MustCompile(`(?m)^changes:[ \t]*(?:#.*)?\n(?:(?:[ \t]*(?:#.*)?\n)*(?:[ \t]+[^\s#]|- ).*\n)*`)
	yamlItem    = regexp.MustCompile(`(?m)^ *- `)
	inlineList  = regexp.MustCompile(`(?m)(?:"changes"\s*:|^[ \t]*changes[ \t]*[:=])\s*(\[[^\]]*\])`)
	tomlVersion = regexp.MustCompile(`(?m)^[ \t]*version[ \t]*=.*\n`)
)

const changesComment = "\n# The changes since, each signed by the members before it. The rest of this file\n# is the cluster as it was made.\n"

// SaveChanges writes the cluster file at from, with c's changes, to the path to,
// atomically. It keeps the format, comments and line ends, and replaces no file
// but one of this cluster that knows fewer changes.
func (c *Cluster) SaveChanges(from, to string) error {
	if resolved, err := filepath.EvalSymlinks(to); err == nil {
		old, err := Load(to)
		if err != nil || old.ID != c.ID {
			return fmt.Errorf("%s exists and is not a file of this cluster; name another", to)
		}
		if len(old.Chain) >= len(c.Chain) {
			return nil
		}
		return c.rewrite(to, to, resolved)
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return c.rewrite(from, to, to)
}

// rewrite takes the format from the name to, which may be a link to target.
func (c *Cluster) rewrite(from, to, target string) error {
	text, crlf := "", false
	if info, err := os.Stat(from); err == nil && info.Mode().IsRegular() {
		raw, err := os.ReadFile(from)
		if err == nil {
			text, err = config.DecodeText(raw)
		}
		if err != nil {
			return err
		}
		crlf = bytes.ContainsRune(raw, '\r')
	}
	if old, err := Parse(to, text); err == nil && len(old.Chain) < len(c.Chain) {
		text = withChanges(to, text, c.Chain, len(old.Chain))
	}
	if !c.describedBy(to, text) && from != to {
		text = string(c.Encode())
	}
	if !c.describedBy(to, text) {
		return fmt.Errorf("the changes cannot be put into %s as it is laid out; name a new .yaml file", to)
	}
	if crlf {
		text = strings.ReplaceAll(text, "\n", "\r\n")
	}
	dir := filepath.Dir(target)
	if err := renameio.WriteFile(target, []byte(text), 0o644, renameio.WithTempDir(dir)); err != nil {
		return err
	}
	return config.SyncDir(dir)
}

func (c *Cluster) describedBy(path, text string) bool {
	parsed, err := Parse(path, text)
	return err == nil && parsed.ID == c.ID && len(parsed.Chain) >= len(c.Chain)
}

// withChanges adds to a text that has the first known rosters of the chain.
func withChanges(path, text string, chain roster.Chain, known int) string {
	items := make([]string, len(chain))
	for version, h := range chain[1:] {
		items[version+1] = strconv.Quote(base64.StdEncoding.EncodeToString(h.Bytes()))
	}
	text = strings.TrimRight(text, " \t\n") + "\n"
	inline := "[\n    " + strings.Join(items[1:], ",\n    ") + "\n  ]"
	if at := inlineList.FindStringSubmatchIndex(text); at != nil {
		return text[:at[2]] + inline + text[at[3]:]
	}
	if at := tomlVersion.FindStringIndex(text); at != nil && strings.EqualFold(filepath.Ext(path), ".toml") {
		// At the end it would belong to the last table.
		return text[:at[1]] + changesComment + "changes = " + inline + "\n\n" + text[at[1]:]
	}
	if body, ok := strings.CutSuffix(text, "}\n"); ok && strings.HasPrefix(strings.TrimSpace(text), "{") {
		return strings.TrimRight(body, " \t\n") + ",\n  \"changes\": " + inline + "\n}\n"
	}
	if !yamlList.MatchString(text) {
		text += changesComment + "changes:\n"
	}
	at := yamlList.FindStringIndex(text)
	dash := yamlItem.FindString(text[at[0]:at[1]])
	if dash == "" {
		dash = "  - "
	}
	return text[:at[1]] + dash + strings.Join(items[known:], "\n"+dash) + "\n" + text[at[1]:]
}
