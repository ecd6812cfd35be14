// Package nodeconfig defines a node's own settings, and reads them from its file,
// the environment and flags.
package nodeconfig

import (
	"cmp"
	"log/slog"
	"math"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
)

const nodeVersion = 1

// DefaultTimeout is the base timeout of a node whose file sets none.
const DefaultTimeout = 250 * time.Millisecond

// Node holds one member's own settings. Members may differ in all of them.
type Node struct {
	// File is where the settings were read.
	File string
	// Member is this node's number in the cluster file.
	Member int
	// ClusterFile, KeyFile and DataDir are ready to open.
	ClusterFile, KeyFile, DataDir string
	// Listen is empty to listen on the member's addresses in the cluster file.
	Listen []ma.Multiaddr
	// Wormhole is ready for wormholes.Open.
	Wormhole wormholes.Settings
	// Retain is how many of the newest messages to keep. Zero keeps all.
	Retain uint64
	// Timeout is the muteness detector's base timeout.
	Timeout time.Duration
	// Monitor is the HOST:PORT of the metrics and health endpoints, or empty.
	Monitor string
	// Profiling adds Go's profiles to the monitor.
	Profiling bool
	// LogLevel is the least severity that is logged.
	LogLevel slog.Level
	// LogJSON is set for JSON logs instead of key=value text.
	LogJSON bool
}

// Setting is a key of the node's file. A variable and a flag can override each.
type Setting struct {
	Key, Help string
}

// Variable names the environment variable that overrides the file.
func (s Setting) Variable() string {
	return "PAWL_" + strings.ToUpper(strings.ReplaceAll(s.Key, ".", "_"))
}

// Flag names the flag that overrides the variable, without its dashes.
func (s Setting) Flag() string { return strings.NewReplacer(".", "-", "_", "-").Replace(s.Key) }

// Settings lists every key of the node's file but its version.
func Settings() []Setting {
	return []Setting{
		{"member", "this node's `number` in the cluster file"},
		{"cluster", "the cluster `file`"},
		{"key", "this node's key `file`"},
		{"data", "the data `folder`"},
		{"listen", "`addresses` to listen on, separated by commas"},
		{"retain", "`count` of newest messages to keep; 0 keeps all"},
		{"timeout", "base `duration` after which a silent member is suspected"},
		{"monitor", "`HOST:PORT` for metrics and health checks, or off"},
		{"profiling", "`true` to serve Go's profiles at the monitor's address"},
		{"wormhole.address", "`address` of the TPM, or soft"},
		{"wormhole.dir", "the wormhole's private `folder`"},
		{"wormhole.owner_password_file", "`file` with the TPM's owner password"},
		{"wormhole.endorsement_password_file", "`file` with the TPM's endorsement password"},
		{"wormhole.max_rate", "highest `rate` of signatures a second; 0 sets no cap"},
		{"log.level", "least `level` to log: debug, info, warn or error"},
		{"log.format", "log `format`: text or json"},
	}
}

// Load reads a node's file, then PAWL_* variables over it, then flags over
// those. flags holds values by Setting.Key, and may be nil.
func Load(path string, flags map[string]string) (*Node, error) {
	document, err := config.Open(path)
	if err != nil {
		return nil, err
	}
	return readNode(document, flags)
}

func readNode(document *config.Document, flags map[string]string) (*Node, error) {
	root := document.Root(nodeVersion, keysUnder("")...)
	field := func(key string) config.Field {
		f := root.Field(key)
		if section, inner, nested := strings.Cut(key, "."); nested {
			f = root.Field(section).Section(keysUnder(section + ".")...).Field(inner)
		}
		setting := Setting{Key: key}
		if value, set := flags[key]; set {
			f = f.Overridden(value, "--"+setting.Flag())
		} else if value := os.Getenv(setting.Variable()); value != "" {
			f = f.Overridden(value, setting.Variable())
		}
		return f
	}
	n := &Node{
		File:        document.Path(),
		Member:      field("member").Require("give this node's number in the cluster file").Int(1, math.MaxInt32),
		ClusterFile: field("cluster").Require("give the path of the cluster file").Path(),
		KeyFile:     field("key").Or("node.key").Path(),
		DataDir:     field("data").Or("data").Path(),
		Listen:      field("listen").Addresses(),
		Retain:      uint64(field("retain").Int(0, math.MaxInt)),
		Timeout:     field("timeout").Or(DefaultTimeout.String()).Duration(),
		Monitor:     readMonitor(field("monitor").Or("off")),
		Profiling:   field("profiling").Bool(),
		Wormhole: wormholes.Settings{
			Address:                 readWormholeAddress(field("wormhole.address").Require("give the TPM's address, or soft")),
			Dir:                     field("wormhole.dir").Or("wormhole").Path(),
			OwnerPasswordFile:       field("wormhole.owner_password_file").Path(),
			EndorsementPasswordFile: field("wormhole.endorsement_password_file").Path(),
			MaxRate:                 readRate(field("wormhole.max_rate").Or("0")),
		},
		LogLevel: logLevels[field("log.level").Or("info").Choice("debug", "info", "warn", "error")],
		LogJSON:  field("log.format").Choice("text", "json") == "json",
	}
	if err := document.Err(); err != nil {
		return nil, err
	}
	return n, nil
}

var logLevels = map[string]slog.Level{
	"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn, "error": slog.LevelError,
}

func keysUnder(prefix string) []string {
	var keys []string
	for _, s := range Settings() {
		if rest, ok := strings.CutPrefix(s.Key, prefix); ok {
			key, _, _ := strings.Cut(rest, ".")
			keys = append(keys, key)
		}
	}
	return slices.Compact(keys)
}

func readMonitor(f config.Field) string {
	if f.Is("off") {
		return ""
	}
	host, port, _ := net.SplitHostPort(f.Scalar())
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		f.Fail("%s is not an address; write HOST:PORT, such as 127.0.0.1:7450, or off", f.Quoted())
	}
	// Only a host that is spelled out opens the monitor to the network.
	return net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port)
}

func readWormholeAddress(f config.Field) string {
	address := strings.TrimSpace(f.Text())
	if address == "" {
		// wormholes.Open would take it for soft, which nobody should get by accident.
		f.Fail("the address is empty; give the TPM's address, or soft")
	} else if err := wormholes.CheckAddress(address); err != nil {
		f.Fail("%w", err)
	}
	if scheme, path, _ := strings.Cut(address, ":"); scheme == "unix" || scheme == "service" {
		return scheme + ":" + f.With(path).Path()
	}
	return address
}

func readRate(f config.Field) float64 {
	rate, err := strconv.ParseFloat(f.Scalar(), 64)
	if err != nil {
		f.Fail("%s will not do; write a number of signatures a second, or 0 for no cap", f.Quoted())
	} else if err := wormholes.CheckRate(rate); err != nil {
		f.Fail("%w", err)
	}
	return rate
}
