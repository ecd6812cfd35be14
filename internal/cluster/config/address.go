package config

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	ma "github.com/multiformats/go-multiaddr"
)

var hostName = regexp.MustCompile(`^([\w-]+\.)*[\w-]*[A-Za-z_][\w-]*\.?$`)

// ParseAddress reads a member's address: HOST:PORT or tcp://HOST:PORT for TCP,
// quic://HOST:PORT for QUIC, or the multiaddr of either. HOST is a DNS name, an
// IPv4 address, or an IPv6 address in brackets.
func ParseAddress(text string) (ma.Multiaddr, error) {
	text = strings.TrimSpace(text)
	spelt := text
	if !strings.HasPrefix(text, "/") {
		spelt = spellMultiaddr(text)
	}
	address, err := ma.NewMultiaddr(spelt)
	if err != nil || !supported(address) {
		return nil, fmt.Errorf("%.80q is not an address; write HOST:PORT or quic://HOST:PORT, with an IPv6 host in brackets and a port from 1 to 65535", text)
	}
	return address, nil
}

// FormatAddress writes an address in the shortest form that ParseAddress reads
// back unchanged.
func FormatAddress(address ma.Multiaddr) string {
	if !supported(address) || address[0].Code() == ma.P_DNS4 || address[0].Code() == ma.P_DNS6 {
		return address.String()
	}
	text := net.JoinHostPort(address[0].Value(), address[1].Value())
	if address[1].Code() == ma.P_UDP {
		return "quic://" + text
	}
	return text
}

// Addresses reads a list of addresses, none of them twice.
func (f Field) Addresses() []ma.Multiaddr {
	var addresses []ma.Multiaddr
	for _, item := range f.List() {
		address, err := ParseAddress(item.Scalar())
		switch {
		case err != nil:
			item.Fail("%w", err)
		case slices.ContainsFunc(addresses, address.Equal):
			item.Fail("%s is listed twice; remove one", item.Quoted())
		default:
			addresses = append(addresses, address)
		}
	}
	return addresses
}

// spellMultiaddr returns "" for text that is no address.
func spellMultiaddr(text string) string {
	text, quic := strings.CutPrefix(text, "quic://")
	if !quic {
		text = strings.TrimPrefix(text, "tcp://")
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		return ""
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return ""
	}
	family := "/dns/"
	if ip, err := netip.ParseAddr(host); err == nil && ip.Is4() {
		family = "/ip4/"
	} else if err == nil {
		family = "/ip6/"
	} else if !hostName.MatchString(host) {
		return ""
	}
	if quic {
		return family + host + "/udp/" + port + "/quic-v1"
	}
	return family + host + "/tcp/" + port
}

func supported(a ma.Multiaddr) bool {
	if len(a) < 2 || a[1].Value() == "0" {
		return false
	}
	switch a[0].Code() {
	case ma.P_IP4, ma.P_IP6:
	case ma.P_DNS, ma.P_DNS4, ma.P_DNS6:
		if !hostName.MatchString(a[0].Value()) {
			return false
		}
	default:
		return false
	}
	return len(a) == 2 && a[1].Code() == ma.P_TCP ||
		len(a) == 3 && a[1].Code() == ma.P_UDP && a[2].Code() == ma.P_QUIC_V1
}
