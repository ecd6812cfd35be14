// Package version says which release of Pawl is running.
package version

import "runtime/debug"

const module = "github.com/pawl-bft/pawl"

// release is set by "make dist VERSION=...", through the linker.
var release string

// String returns the release, or else the version that the Go toolchain recorded:
// the tag or commit of the checkout, or "devel" if it recorded none.
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, m := range append([]*debug.Module{&info.Main}, info.Deps...) {
			if m.Path == module && m.Version != "" && m.Version != "(devel)" {
				return m.Version
			}
		}
	}
	return "devel"
}
