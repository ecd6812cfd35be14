package p2p

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	ma "github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/config"
)

const (
	listenElsewhere = "set \"listen\" in the node's settings to an address of this machine"
	// debianSelf is what Debian's /etc/hosts gives for the machine's own name.
	debianSelf = "127.0.1.1"
	// lookupTimeout bounds how long a start waits for the other members' names.
	lookupTimeout = 2 * time.Second
)

// binding is an address as it was written, and the ones to bind for it.
type binding struct {
	written  ma.Multiaddr
	resolved []ma.Multiaddr
}

// listen binds the addresses that the options give, or else the member's own.
func (h *Host) listen(ctx context.Context, o MemberOptions) error {
	addresses := o.Listen
	if len(addresses) == 0 {
		addresses = o.Self.Addresses
	}
	bindings := make([]binding, len(addresses))
	for i, address := range addresses {
		resolved, err := madns.Resolve(ctx, address)
		if err != nil {
			return fmt.Errorf("listen on %s: %w; %s", config.FormatAddress(address), err, listenElsewhere)
		}
		bindings[i] = binding{address, resolved}
	}
	if len(o.Listen) == 0 {
		bindings = widenLoopbackNames(ctx, o, bindings)
	}
	for _, b := range bindings {
		if err := h.bind(b); err != nil {
			return err
		}
	}
	return nil
}

// bind binds all that a name stands for. libp2p's own Listen would be content with
// any one of them.
func (h *Host) bind(b binding) error {
	bound := false
	for _, a := range b.resolved {
		switch err := h.swarm.AddListenAddr(a); {
		case err == nil:
			bound = true
		case errors.Is(err, syscall.EADDRINUSE):
			return fmt.Errorf("listen on %s: %w; stop the node or program that holds the port, or use another", config.FormatAddress(a), syscall.EADDRINUSE)
		case errors.Is(err, syscall.EADDRNOTAVAIL), errors.Is(err, syscall.EAFNOSUPPORT):
			// A name may also stand for addresses that this machine lacks.
		default:
			return fmt.Errorf("listen on %s: %w", config.FormatAddress(a), err)
		}
	}
	if !bound {
		return fmt.Errorf("listen on %s: this machine does not have that address; %s", config.FormatAddress(b.written), listenElsewhere)
	}
	return nil
}

// widenLoopbackNames binds every interface for a name that stands for loopback on
// this machine alone. Many systems list their own name so in /etc/hosts, while
// other machines look the name up and dial an address that this one cannot learn.
func widenLoopbackNames(ctx context.Context, o MemberOptions, bindings []binding) []binding {
	var widened []binding
	covered := func(b binding) bool {
		return slices.ContainsFunc(widened, func(w binding) bool { return samePort(w.written, b.written) })
	}
	for _, b := range bindings {
		if covered(b) || !b.isLoopbackName() || !b.meantForOthers(resolveOthers(ctx, o)) {
			continue
		}
		port := b.written[1:]
		widened = append(widened, binding{b.written, []ma.Multiaddr{manet.IP4Unspecified.Encapsulate(port), manet.IP6Unspecified.Encapsulate(port)}})
		o.Logger.Info("the member's name stands for loopback on this machine, so it listens on every interface; set \"listen\" to choose one",
			"address", config.FormatAddress(b.written))
	}
	return append(slices.DeleteFunc(bindings, covered), widened...)
}

func samePort(a, b ma.Multiaddr) bool { return a[1:].Equal(b[1:]) }

// name is empty for an IP address.
func (b binding) name() string {
	if !madns.Matches(b.written) {
		return ""
	}
	return strings.ToLower(strings.TrimSuffix(b.written[0].Value(), "."))
}

// isLoopbackName leaves out the names that mean loopback on every machine.
func (b binding) isLoopbackName() bool {
	labels := strings.Split(b.name(), ".")
	everywhere := slices.Contains(labels, "localhost") || slices.Contains([]string{"localhost4", "localhost6", "ip6-localhost", "ip6-loopback"}, labels[0])
	return b.name() != "" && !everywhere && len(b.resolved) > 0 && !slices.ContainsFunc(b.resolved, beyondLoopback)
}

func beyondLoopback(a ma.Multiaddr) bool { return !manet.IsIPLoopback(a) }

// meantForOthers tells a machine's name from an alias in a cluster that was set up
// on loopback. Such a cluster stays private, and its members may share a port.
func (b binding) meantForOthers(others []ma.Multiaddr) bool {
	if slices.ContainsFunc(others, func(a ma.Multiaddr) bool { return manet.IsIPLoopback(a) && samePort(a, b.written) }) {
		return false
	}
	machine, _ := os.Hostname() // Without one, the other signs decide.
	return firstLabel(b.name()) == firstLabel(strings.ToLower(machine)) ||
		slices.ContainsFunc(b.resolved, func(a ma.Multiaddr) bool { return a[0].Value() == debianSelf }) ||
		slices.ContainsFunc(others, beyondLoopback)
}

func firstLabel(name string) string {
	label, _, _ := strings.Cut(name, ".")
	return label
}

// resolveOthers returns those addresses of the other members that resolve in time.
func resolveOthers(ctx context.Context, o MemberOptions) (resolved []ma.Multiaddr) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	members, _ := o.Cluster.MembersOf(o.Cluster.Chain.Latest()) // The replica reports a roster that it cannot read.
	for _, m := range slices.DeleteFunc(members, func(m cluster.Member) bool { return m.Number == o.Self.Number }) {
		for _, address := range m.Addresses {
			found, _ := madns.Resolve(ctx, address) // The link reports a name that does not resolve.
			resolved = append(resolved, found...)
		}
	}
	return resolved
}
