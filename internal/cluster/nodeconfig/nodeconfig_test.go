package nodeconfig

import (
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
)

const (
	examples = "../../../configs"
	minimal  = "version: 1\nmember: 2\ncluster: c.yaml\nwormhole: {address: soft}\n"
)

func load(name, text string, flags map[string]string) (*Node, error) {
	document, err := config.Parse(name, text)
	if err != nil {
		return nil, err
	}
	return readNode(document, flags)
}

// The TOML and JSON examples leave out what the YAML one says are defaults.
func TestExamplesAgreeInEveryFormat(t *testing.T) {
	for _, name := range []string{"node.yaml", "node.toml", "node.json"} {
		want := &Node{
			File: examples + "/" + name, Member: 1,
			ClusterFile: examples + "/cluster.yaml", KeyFile: examples + "/node.key", DataDir: examples + "/data",
			Listen:   []ma.Multiaddr{ma.StringCast("/ip4/0.0.0.0/tcp/7400"), ma.StringCast("/ip4/0.0.0.0/udp/7400/quic-v1")},
			Wormhole: wormholes.Settings{Address: "/dev/tpmrm0", Dir: examples + "/wormhole"},
			Timeout:  250 * time.Millisecond, Monitor: "127.0.0.1:7450",
		}
		if got, err := Load(want.File, nil); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v\n got %+v\nwant %+v", name, err, got, want)
		}
	}
}

func TestEverySettingIsInTheExampleAndTheManual(t *testing.T) {
	example, _ := os.ReadFile(filepath.Join(examples, "node.yaml"))
	manual, _ := os.ReadFile("../../../docs/configuration.md")
	for _, s := range Settings() {
		if key := s.Key[strings.Index(s.Key, ".")+1:]; !strings.Contains(string(example), key+":") {
			t.Errorf("the example lacks %s", s.Key)
		}
		if !strings.Contains(string(manual), "| `"+s.Key+"` |") {
			t.Errorf("the manual lacks %s", s.Key)
		}
	}
}

func TestFlagsOverVariablesOverTheFile(t *testing.T) {
	t.Setenv("PAWL_TIMEOUT", "2s")
	t.Setenv("PAWL_RETAIN", "7")
	t.Setenv("PAWL_LOG_LEVEL", "WARN")
	t.Setenv("PAWL_DATA", "here")
	t.Setenv("PAWL_LISTEN", "[::]:1, quic://0.0.0.0:2")
	file := strings.Replace(minimal, "soft", "'unix:tpm/sock'", 1) + "timeout: 1s\nretain: 5\nkey: /abs.key\n"
	n, err := load("etc/node.yaml", file, map[string]string{"retain": "9", "log.format": "json"})
	if err != nil {
		t.Fatal(err)
	}
	if n.Timeout != 2*time.Second || n.Retain != 9 || n.LogLevel != slog.LevelWarn || !n.LogJSON || len(n.Listen) != 2 {
		t.Errorf("overrides: %+v", n)
	}
	if n.DataDir != "here" || n.ClusterFile != "etc/c.yaml" || n.KeyFile != "/abs.key" || n.Wormhole.Address != "unix:etc/tpm/sock" {
		t.Errorf("paths: %+v", n)
	}
	t.Setenv("PAWL_TIMEOUT", "2")
	if _, err := load("node.yaml", minimal, nil); err == nil || err.Error() != "PAWL_TIMEOUT: 2 has no unit; write 2ms or 2s" {
		t.Errorf("a bad variable: %v", err)
	}
}

// Each case ends with the edit that the message asks for, after which the file must load.
func TestMistakesNameFileKeyAndFix(t *testing.T) {
	const (
		json = `{"version": 1, "member": 2, "cluster": "c", "wormhole": {"address": "soft"}`
		toml = "member = 2\ncluster = 'c'\nwormhole = {address = 'soft'}\n"
	)
	without := func(part string) string { return strings.Replace(minimal, part, "", 1) }
	for _, c := range []struct{ name, text, want, old, new string }{
		{"n.yaml", minimal + "timout: 1s", `"timout": unknown key; did you mean "timeout"?`, "timout", "timeout"},
		{"n.yaml", minimal + "log: {colour: text}", `"log.colour": unknown key; the keys here are level, format`, "colour", "format"},
		{"n.yaml", minimal + "log.level: warn", `"log.level": unknown key; write "level" in a section named "log"`, "log.", "log:\n  "},
		{"n.yaml", minimal + "surprise:", `"surprise": unknown key`, "surprise:", ""},
		{"n.yaml", minimal + "timeout: 250", "timeout: 250 has no unit; write 250ms or 250s", "250", "250ms"},
		{"n.yaml", minimal + "timeout: -1s", "timeout: -1s is too short; write a duration above zero", "-1s", "1ns"},
		{"n.yaml", minimal + "timeout: 0", "timeout: 0s is too short; write a duration above zero", "0", "1s"},
		{"n.yaml", minimal + "timeout: -5", `timeout: "-5" is not a duration; write a number and a unit, such as 250ms`, "-5", "250ms"},
		{"n.yaml", minimal + "timeout: '1e3'", `timeout: "1e3" is not a duration; write a number and a unit, such as 250ms, 30s`, "1e3", "30s"},
		{"n.yaml", minimal + "timeout: soon", `timeout: "soon" is not a duration; write a number and a unit, such as 250ms, 30s or 5m`, "soon", "5m"},
		{"n.yaml", minimal + "retain: 1,000", `retain: "1,000" will not do; write a whole number`, "1,000", "1000"},
		{"n.yaml", minimal + "retain: 1.000", `retain: "1.0" will not do; write a whole number`, "1.000", "1000"},
		{"n.yaml", minimal + "retain: -1", `retain: "-1" will not do; write a whole number, 0 or more`, "-1", "0"},
		{"n.yaml", minimal + "retain: 0100", `line 5: 0100 would be read as octal; remove the leading zeros`, "0100", "100"},
		{"n.yaml", minimal + "listen: 7400", `listen: "7400" is not an address; write HOST:PORT or quic://HOST:PORT`, "7400", "quic://a:7400"},
		{"n.yaml", minimal + "listen: [a:1, a:1]", `listen[1]: "a:1" is listed twice; remove one`, "a:1, ", ""},
		{"n.yaml", minimal + "listen: [a:1, ~]", `listen[1]: missing; fill in or remove the empty item`, ", ~", ""},
		{"n.yaml", minimal + "monitor: 9100", `monitor: "9100" is not an address; write HOST:PORT, such as 127.0.0.1:7450`, "9100", "127.0.0.1:7450"},
		{"n.yaml", minimal + "monitor: false", `such as 127.0.0.1:7450, or off`, "false", "off"},
		{"n.yaml", minimal + "profiling: please", `profiling: "please" will not do; write true or false`, "please", "true"},
		{"n.yaml", minimal + "log: debug", `log: "debug" is not a section; write its keys beneath it`, " debug", "\n  level: debug"},
		{"n.yaml", minimal + "log: {level: loud}", `log.level: "loud" is unknown; use one of debug, info`, "loud", "debug"},
		{"n.yaml", minimal + "data: [a, b]", `data: "[...]" is not text; write one value, in quotes`, "[a, b]", `"a"`},
		{"n.yaml", minimal + "data: ''", `data: the path is empty; name a file or folder`, "''", "a"},
		{"n.yaml", minimal + "member: 3", `not valid YAML: line 5: mapping key "member" already defined`, "member: 3", ""},
		{"n.yaml", minimal + "log:\n\tlevel: warn", "line 6 is indented with a tab, so use spaces", "\t", "  "},
		{"n.yaml", "```yaml\n" + minimal, "line 1 is a Markdown fence, so remove it", "```yaml\n", ""},
		{"n.json", "\n" + json + ",\n}", "line 2 has a comma after the last item, so remove it", ",\n", ""},
		{"n.json", "// mine\n" + json + "}", "line 1 is a comment, so remove it or use YAML", "// mine\n", ""},
		{"n.json", "\n", "the file holds no settings", "\n", json + "}"},
		{"n.toml", "version =\u00a01\n" + toml, "line 1 has a no-break space, so type an ordinary one", "\u00a0", " "},
		{"n.yaml", strings.Replace(minimal, "soft", "''", 1), "wormhole.address: the address is empty; give the TPM's address, or soft", "''", "soft"},
		{"n.yaml", without("address: soft"), "wormhole.address: missing; give the TPM's address, or soft", "{}", "{address: soft}"},
		{"n.yaml", strings.Replace(minimal, "soft", "tpm0", 1), "write /dev/tpmrm0, unix:PATH or tcp:HOST:PORT", "tpm0", "/dev/tpmrm0"},
		{"n.yaml", strings.Replace(minimal, "soft", "soft, max_rate: no", 1), "or 0 for no cap", "no", "0"},
		{"n.yaml", minimal + "Member: 3", `key "member" appears twice, in different letter case; remove one`, "Member: 3", ""},
		{"n.yaml", minimal + "---\nretain: 3", `line 5: a second document begins; remove the "---"`, "---", ""},
		{"n.yaml", "version: 2\nnovelty: 1", `version: "2" is unknown to this release, which reads version 1`, "version: 2\nnovelty: 1", minimal},
		{"n.yaml", without("version: 1\n"), "version: missing; set it to 1", "", "version: 1\n"},
		{"n.yaml", without("member: 2\n"), "member: missing; give this node's number", "", "member: 2\n"},
		{"n.yaml", without("cluster: c.yaml\n"), "cluster: missing; give the path of the cluster file", "", "cluster: c.yaml\n"},
		{"n.yaml", "# nothing", "the file holds no settings", "", minimal},
		{"n.json", json + `, "timeout": 0.5}`, "timeout: 0.5 has no unit; write 0.5ms or 0.5s", "0.5", `"0.5s"`},
		{"n.json", json + `, "member": 3}`, `key "member" appears twice; remove one`, `, "member": 3`, ""},
		{"n.json", json + ",\n}", "not valid JSON: line 2", ",\n", ""},
		{"n.toml", toml + "version =", "not valid TOML: line 4", "version =", "version = 1"},
	} {
		_, err := load(c.name, c.text, nil)
		if err == nil || !strings.HasPrefix(err.Error(), c.name+": ") || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q\n got %v\nwant %s", c.text, err, c.want)
		}
		if _, err := load(c.name, strings.Replace(c.text, c.old, c.new, 1), nil); err != nil {
			t.Errorf("%q with %q for %q: %v", c.text, c.new, c.old, err)
		}
	}
}

func FuzzNode(f *testing.F) {
	for _, name := range []string{"node.yaml", "node.toml", "node.json"} {
		text, err := os.ReadFile(filepath.Join(examples, name))
		if err != nil {
			f.Fatal(err)
		}
		f.Add(name, string(text))
	}
	f.Fuzz(func(t *testing.T, name, text string) {
		if n, err := load(name, text, nil); err == nil && (n.Member < 1 || n.Timeout <= 0 || n.DataDir == "") {
			t.Errorf("accepted %+v", n)
		}
	})
}

func TestMonitorWithoutAHostStaysOnLoopback(t *testing.T) {
	for written, want := range map[string]string{":7450": "127.0.0.1:7450", "[::]:7450": "[::]:7450", "off": ""} {
		document, err := config.Parse("n.yaml", minimal)
		if err != nil {
			t.Fatal(err)
		}
		if n, err := readNode(document, map[string]string{"monitor": written}); err != nil || n.Monitor != want {
			t.Errorf("%s gives %+v, %v", written, n, err)
		}
	}
}
