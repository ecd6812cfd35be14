package main

import (
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
)

func source(t *testing.T) string {
	t.Helper()
	dir, err := filepath.Abs(checkout)
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

// The .deb is unpacked and not installed, so that the test needs no root.
func TestPackagesRunTheQuickStart(t *testing.T) {
	slow(t)
	if _, err := exec.LookPath("dpkg-deb"); err != nil {
		t.Skip("this system has no dpkg-deb")
	}
	dir := t.TempDir()
	// -trimpath would compile every dependency once more.
	env := append(installingInto(dir+"/deb/usr"), "SOURCE="+source(t), "DIST="+dir, "ARCHES="+runtime.GOARCH, "DISTFLAGS=", "VERSION=v1.2.3-rc1")
	expect(t, shell(t, dir, env, `
		make -C "$SOURCE" dist
		sha256sum --check SHA256SUMS
		dpkg-deb --field pawl_*.deb Version
		dpkg-deb --extract pawl_*.deb deb
		tar -xzf pawl_*.tar.gz
		cmp deb/usr/bin/pawl pawl_1.2.3-rc1_linux_*/pawl
		pawl version
		find deb -type f
		. deb/usr/share/bash-completion/completions/pawl
		complete -p pawl`),
		"\n1.2.3~rc1\n", "\npawl v1.2.3-rc1 ", "system/pawl@.service", "system/pawl-swtpm@.service", "sysusers.d/pawl.conf",
		"vendor-completions/_pawl", "pawl.fish", "configs/alerts.yaml", "docs/operations.md", "__start_pawl")

	program, err := elf.Open(dir + "/deb/usr/bin/pawl")
	if err != nil {
		t.Fatal(err)
	}
	defer program.Close()
	if program.Section(".interp") != nil {
		t.Error("the program is not static")
	}
	quickStart(t, dir+"/deb/usr/share/doc/pawl", dir+"/deb/usr")
}

// This builds the last commit, and so finds files that were never added.
func TestCloneRunsTheQuickStart(t *testing.T) {
	slow(t)
	if _, err := os.Stat(filepath.Join(checkout, ".git")); err != nil {
		t.Skip("this is not a git checkout")
	}
	dir := t.TempDir()
	shell(t, dir, append(installingInto(dir), "SOURCE="+source(t)), `
		git clone --quiet "file://$SOURCE" pawl
		make -C pawl install`)
	quickStart(t, dir+"/pawl", dir)
}

func TestAnotherModuleSubmits(t *testing.T) {
	slow(t)
	dir := t.TempDir()
	env := append(installingInto(dir), "SOURCE="+source(t), fmt.Sprint("PORT=", setuptest.BasePort(t)), "CGO_ENABLED=0", "GOWORK=off")
	expect(t, shell(t, dir, env, `
		(cd "$SOURCE" && go build -o "$PREFIX/bin/pawl" ./cmd/node)
		cp "$SOURCE/cmd/node/testdata/importer/main.go" "$SOURCE/go.sum" .
		go mod init example.com/importer
		go mod edit -require github.com/pawl-bft/pawl@v0.0.0 -replace "github.com/pawl-bft/pawl=$SOURCE"
		go build -mod=mod -o importer
		pawl init --dir c --base-port "$PORT"
		for i in 1 2 3; do pawl run --config c/node$i/node.yaml & done
		./importer c/cluster.yaml c/client.key
		pawl log --cluster c/cluster.yaml
		kill $(jobs -p); wait`), "ordered at 0\n", "\t\"from another module\"\n")
}
