package setup

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/nodeconfig"
	"github.com/pawl-bft/pawl/internal/cluster/restored"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

const (
	// DefaultBasePort is where a cluster's ports begin unless it is told.
	DefaultBasePort = 7400
	// MonitorOffset is the distance from a member's port to its monitoring port.
	MonitorOffset = 50

	highestBasePort = 1<<16 - 100
)

// Options describes a new cluster. Only Dir is required.
type Options struct {
	Dir string
	// Nodes defaults to the number of TPMs or Addresses, or else to 3.
	Nodes int
	// BasePort is member 1's port on 127.0.0.1. Member i listens on BasePort+i-1,
	// and is monitored MonitorOffset ports higher.
	BasePort int
	// Addresses, one for each member, replaces the loopback addresses.
	Addresses []string
	// TPMs holds one address for each member. Without it the wormholes are soft.
	TPMs    []string
	Journal wormholes.Journal
	// OwnerPasswordFile and EndorsementPasswordFile serve for every TPM.
	OwnerPasswordFile, EndorsementPasswordFile string
	// Writers and Readers are allowed beside the new client key.
	Writers, Readers cluster.Access
	// Retain, Timeout and SnapshotInterval keep their defaults when zero.
	Retain           uint64
	Timeout          time.Duration
	SnapshotInterval uint64
	// Features is what feature.ForNewCluster takes.
	Features []string
	// Restored is nil for an empty log. Otherwise the members need its base before they order.
	Restored *restored.From
}

type memberPlan struct {
	number    int
	addresses []ma.Multiaddr
	monitor   string
	wormhole  wormholes.Settings
}

// Check finds the mistakes in the options that need no disk or TPM to find.
func (o Options) Check() error {
	if _, err := feature.ForNewCluster(o.Features); err != nil {
		return fmt.Errorf("--features: %w", err)
	}
	_, err := o.plan()
	return err
}

func (o Options) plan() ([]memberPlan, error) {
	nodes, base := cmp.Or(o.Nodes, len(o.TPMs), len(o.Addresses), 3), cmp.Or(o.BasePort, DefaultBasePort)
	switch {
	case o.Dir == "":
		return nil, errors.New("no folder is named; name a new one")
	case nodes < 1 || nodes > limit.Members:
		return nil, fmt.Errorf("a cluster cannot have %d nodes; use 1 to %d", nodes, limit.Members)
	case base < 1 || base > highestBasePort:
		return nil, fmt.Errorf("base port %d leaves no room for 100 ports; use 1 to %d", base, highestBasePort)
	case len(o.TPMs) != 0 && len(o.TPMs) != nodes:
		return nil, fmt.Errorf("%d TPM addresses for %d nodes; give one for each node", len(o.TPMs), nodes)
	case len(o.Addresses) != 0 && len(o.Addresses) != nodes:
		return nil, fmt.Errorf("%d addresses for %d nodes; give one for each node", len(o.Addresses), nodes)
	}
	var plans []memberPlan
	for i := range nodes {
		text := fmt.Sprint("127.0.0.1:", base+i)
		if len(o.Addresses) > 0 {
			text = o.Addresses[i]
		}
		address, err := config.ParseAddress(text)
		if err != nil {
			return nil, err
		}
		if manet.IsIPUnspecified(address) {
			return nil, fmt.Errorf("nobody can dial %s; give the member's own address", text)
		}
		settings, err := o.wormhole(i)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(plans, func(p memberPlan) bool { return p.addresses[0].Equal(address) }) {
			return nil, fmt.Errorf("address %s is given twice; give each node its own", text)
		}
		if settings.Address != soft && slices.ContainsFunc(plans, func(p memberPlan) bool { return p.wormhole.Address == settings.Address }) {
			return nil, fmt.Errorf("TPM %s is given twice; give each node its own", settings.Address)
		}
		monitor := fmt.Sprint("127.0.0.1:", base+MonitorOffset+i)
		plans = append(plans, memberPlan{number: i + 1, addresses: []ma.Multiaddr{address}, monitor: monitor, wormhole: settings})
	}
	return plans, nil
}

const soft = string(wormholeid.Soft)

// wormhole makes every path absolute, because the node's file is in another
// folder than the one that they were typed in.
func (o Options) wormhole(i int) (wormholes.Settings, error) {
	if len(o.TPMs) == 0 {
		return wormholes.Settings{Address: soft}, nil
	}
	address := strings.TrimSpace(o.TPMs[i])
	if address == "" {
		return wormholes.Settings{}, fmt.Errorf("the TPM address of member %d is empty; give one, or the word soft", i+1)
	}
	errs := []error{wormholes.CheckAddress(address)}
	absolute := func(path string) string {
		if path == "" {
			return ""
		}
		path, err := filepath.Abs(path)
		errs = append(errs, err)
		return path
	}
	if scheme, path, _ := strings.Cut(address, ":"); scheme == "unix" || scheme == "service" {
		address = scheme + ":" + absolute(path)
	}
	settings := wormholes.Settings{
		Address:                 address,
		OwnerPasswordFile:       absolute(o.OwnerPasswordFile),
		EndorsementPasswordFile: absolute(o.EndorsementPasswordFile),
	}
	return settings, errors.Join(errs...)
}

// nodeFile leaves out the owner password, which a running node has no use for.
func (o Options) nodeFile(plan memberPlan) []byte {
	b := fmt.Appendf(nil, `# One Pawl node. Paths are relative to this file. "pawl run --help" lists the
# other settings.
version: 1
member: %d
cluster: ../cluster.yaml
key: node.key
data: data

# How many of the newest messages to keep. 0 keeps all.
retain: %d

# How long a silent member is waited for, at first.
timeout: %s

# Where metrics and health checks are served.
monitor: %q

wormhole:
  address: %q
  dir: wormhole
`, plan.number, o.Retain, cmp.Or(o.Timeout, nodeconfig.DefaultTimeout), plan.monitor, plan.wormhole.Address)
	if file := plan.wormhole.EndorsementPasswordFile; file != "" {
		b = fmt.Appendf(b, "  endorsement_password_file: %q\n", file)
	}
	return b
}
