//go:build linux

// Package vm installs the .deb in a qemu guest with a TPM, and follows the runbook
// there: under systemd, as the package's users, and on the kernel's TPM driver.
//
// The guest is the runbook's host 2. Hosts 1 and 3 and the organiser are processes
// outside it, since one emulated machine is slow enough. `make vm` runs it.
package vm

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
)

const (
	checkout = "../.."

	// stagesVariable names the stages to run, or is "all". Without it none runs.
	stagesVariable = "PAWL_VM"
	// These hand the image's folder and the packages on to the isolated test process.
	imageVariable    = "PAWL_VM_IMAGE"
	packageVariable  = "PAWL_VM_PACKAGE"
	releasedVariable = "PAWL_VM_RELEASED_PACKAGE"

	// The packages get versions that dpkg orders, whatever the checkout's tags.
	releasedVersion = "0.1.0"
	currentVersion  = "0.2.0"

	// patience bounds every wait. Software emulation on a busy machine needs minutes to boot.
	patience = 15 * time.Minute
)

type stage struct {
	name string
	run  func(*site)
}

// The setup always runs. Any choice of the stages may follow, in this order.
var (
	setup  = []stage{{"install", install}, {"enrol", enrol}}
	stages = []stage{
		{"wormhole-test", wormholeTest},
		{"load", underLoad},
		{"restart", restartUnit},
		{"kill", killUnit},
		{"wrong-owner", wrongOwner},
		{"swtpm", swtpmUnit},
		{"busy-neighbour", busyNeighbour},
		{"two-pawls", twoPawls},
		{"idle-neighbour", idleNeighbour},
		{"tpm0", direct},
		{"reboot", reboot},
		{"power-cut", powerCut},
		{"lost-disk", lostDisk},
		{"blackout", blackout},
		{"replaced-tpm", replacedTPM},
		{"lost-member", lostMember},
		{"lost-cluster", lostCluster},
		{"remove", removeAndPurge},
		{"upgrade", upgrade},
	}
)

func TestMain(m *testing.M) {
	if os.Getenv(stagesVariable) == "" {
		os.Exit(m.Run())
	}
	harness.Main(m, checkStages, makeImage, makePackage, makeReleasedPackage)
}

func TestGuest(t *testing.T) {
	if os.Getenv(stagesVariable) == "" {
		t.Skip("run make vm")
	}
	t.Cleanup(func() {
		if t.Skipped() {
			t.Error("make vm may not pass by skipping")
		}
	})
	s := newSite(t)
	for _, stage := range slices.Concat(setup, slices.DeleteFunc(stages, func(s stage) bool { return !chosen(s.name) })) {
		passed := t.Run(stage.name, func(t *testing.T) {
			s.begin(t)
			stage.run(s)
		})
		if !passed {
			return // The later stages would start from whatever this one has left.
		}
	}
	if !chosen("all") {
		return
	}
	for _, section := range s.runbook {
		if !s.followed[section.Heading()] {
			t.Errorf("no stage follows the runbook's section %q", section.Heading())
		}
	}
}

func chosen(name string) bool {
	names := strings.Fields(os.Getenv(stagesVariable))
	return slices.Contains(names, "all") || slices.Contains(names, name)
}

func checkStages(string) error {
	if os.Geteuid() != 0 {
		return errors.New("the guest's image and network need root; run make vm as root")
	}
	known := []string{"all"}
	for _, s := range slices.Concat(setup, stages) {
		known = append(known, s.name)
	}
	for name := range strings.FieldsSeq(os.Getenv(stagesVariable)) {
		if !slices.Contains(known, name) {
			return fmt.Errorf("there is no stage %q; choose among: %s", name, strings.Join(known, " "))
		}
	}
	return nil
}

// makeImage keeps the image until the script that makes it changes.
func makeImage(string) error {
	script := filepath.Join(checkout, "scripts/vm-image")
	text, err := os.ReadFile(script)
	if err != nil {
		return err
	}
	image, found, err := harness.Cached(fmt.Sprintf("vm-%.6x", sha256.Sum256(text)))
	if err == nil && !found {
		err = build(exec.Command(script, image))
	}
	return errors.Join(err, os.Setenv(imageVariable, image))
}

func makePackage(dir string) error { return dist(checkout, dir, currentVersion, packageVariable) }

func makeReleasedPackage(dir string) error {
	if !chosen("upgrade") {
		return nil
	}
	source, err := harness.ReleaseSource(checkout)
	if err != nil {
		return fmt.Errorf(`unpack the first release: %w; fetch the history with "git fetch --unshallow"`, err)
	}
	return dist(source, dir, releasedVersion, releasedVariable)
}

// dist builds a source tree's .deb with that tree's own script, and names it in a
// variable, unless that names one already.
func dist(source, dir, version, variable string) error {
	if os.Getenv(variable) != "" {
		return nil
	}
	cmd := exec.Command(filepath.Join(source, "scripts/dist"), dir, "amd64")
	cmd.Env = append(os.Environ(), "VERSION=v"+version, "GOWORK=off")
	return errors.Join(build(cmd), os.Setenv(variable, filepath.Join(dir, "pawl_"+version+"_amd64.deb")))
}

func build(cmd *exec.Cmd) error {
	fmt.Println(cmd)
	out, err := cmd.CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return nil
}

// await is require.Eventually at a guest's pace. Most conditions cost the guest a
// command, so it pauses between them.
func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	poll(t, 500*time.Millisecond, what, holds)
}

func poll(t *testing.T, pause time.Duration, what string, holds func() bool) {
	t.Helper()
	remind, deadline := time.Tick(time.Minute), time.After(patience)
	for !holds() {
		select {
		case <-time.After(pause):
		case <-remind:
			t.Log("still waiting for", what)
		case <-deadline:
			t.Fatalf("gave up after %s, waiting for %s", patience, what)
		}
	}
}

// finish waits for a process as long as a guest may take, and returns it.
func finish(t *testing.T, p *harness.Process) *harness.Process {
	t.Helper()
	poll(t, 20*time.Millisecond, p.String()+" to end", func() bool { return !p.Running() })
	return p
}

func mustSay(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Fatalf("%q is missing from:\n%s", phrase, text)
		}
	}
}
