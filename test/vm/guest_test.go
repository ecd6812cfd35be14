//go:build linux

package vm

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// kernelFlags turn off the kernel's periodic writeback. A power cut then takes every
// write that nobody has synced, however long ago it was made.
const kernelFlags = "root=/dev/nvme0n1 rootwait rw console=ttyS0 systemd.show_status=0 net.ifnames=0 mitigations=off cryptomgr.notests " +
	"no_timer_check sysctl.vm.dirty_writeback_centisecs=0"

// guest is a qemu machine, which the test reaches as root over ssh.
type guest struct {
	// t is the present stage. The processes last as long as whole.
	t, whole *testing.T
	dir      string
	ip, tap  string
	// tpmState is the file that holds the machine's TPM.
	tpmState string

	qemu, swtpm *harness.Process
	bus         *bus
	// login is the connection that all commands share.
	login *harness.Process
}

func newGuest(t *testing.T, ip, tap, tpmState string) *guest {
	g := &guest{t: t, whole: t, dir: t.TempDir(), ip: ip, tap: tap, tpmState: tpmState}
	config := fmt.Sprintf(`Host *
	HostName %s
	User root
	IdentityFile %s
	IdentityAgent none
	ControlPath %s
	StrictHostKeyChecking no
	UserKnownHostsFile /dev/null
	BatchMode yes
	LogLevel ERROR
`, ip, image("id"), g.path("login"))
	require.NoError(t, os.WriteFile(g.path("ssh_config"), []byte(config), 0o600))
	g.newDisk()
	return g
}

func image(name string) string { return filepath.Join(os.Getenv(imageVariable), name) }

func (g *guest) path(name string) string { return filepath.Join(g.dir, name) }

// newDisk gives the machine a system on which Pawl has never been.
func (g *guest) newDisk() {
	g.t.Helper()
	finish(g.t, harness.Spawn(g.t, exec.Command("cp", "--reflink=auto", "--sparse=always", image("disk.img"), g.path("disk.img")))).Succeed()
}

// powerOn starts the machine, and waits until it has booted.
func (g *guest) powerOn() {
	g.t.Helper()
	g.replayJournal()
	g.startQemu()
	g.logIn()
}

// replayJournal does what an initramfs does after a power cut. Left to the guest's kernel,
// the replay's reads can time out on qemu 7.2's NVMe disk, which then never mounts.
func (g *guest) replayJournal() {
	g.t.Helper()
	const corrected = 1
	r := finish(g.t, harness.Spawn(g.t, exec.Command("e2fsck", "-p", "-E", "journal_only", g.path("disk.img")))).Wait()
	if r.Code != 0 && r.Code != corrected {
		g.t.Fatalf("replay the disk's journal: %+v", r)
	}
}

func (g *guest) startQemu() {
	g.t.Helper()
	_ = os.Remove(g.path("swtpm")) // A power cut leaves the socket behind.
	g.swtpm = harness.Spawn(g.whole, exec.Command("swtpm", "socket", "--tpm2",
		"--tpmstate", "backend-uri=file://"+g.tpmState, "--ctrl", "type=unixio,path="+g.path("swtpm")))
	g.bus = newBus(g.t, g.path("bus"), g.path("swtpm"))
	g.qemu = harness.Spawn(g.whole, exec.Command("qemu-system-x86_64", append(accelerators(),
		"-machine", "q35", "-cpu", "Nehalem", "-m", "1024", "-nodefaults", "-display", "none", "-serial", "stdio",
		"-kernel", image("vmlinuz"), "-append", kernelFlags+" systemd.setenv=GUEST_ADDRESS="+g.ip+"/24",
		// Killing qemu loses nothing that has reached the image, so its syncs would only take time.
		"-drive", "id=disk,if=none,format=raw,cache=unsafe,file="+g.path("disk.img"), "-device", "nvme,drive=disk,serial=disk",
		"-netdev", "tap,id=net,script=no,downscript=no,ifname="+g.tap, "-device", "virtio-net-pci,netdev=net,romfile=",
		"-chardev", "socket,id=bus,path="+g.path("bus"), "-tpmdev", "emulator,id=tpm,chardev=bus", "-device", "tpm-crb,tpmdev=tpm",
	)...))
}

// accelerators prefers KVM only where the processor can virtualise. Some virtual
// machines offer a /dev/kvm that cannot run an ordinary kernel.
func accelerators() []string {
	processors, _ := os.ReadFile("/proc/cpuinfo")
	if regexp.MustCompile(`\b(vmx|svm)\b`).Match(processors) {
		return []string{"-accel", "kvm", "-accel", "tcg"}
	}
	return []string{"-accel", "tcg"}
}

// cutPower ends the machine and its TPM at once.
func (g *guest) cutPower() {
	g.qemu.Kill()
	g.swtpm.Kill()
	g.login.Kill()
}

// reboot has systemd shut the machine down and start it again.
func (g *guest) reboot() {
	g.t.Helper()
	const bootID = "cat /proc/sys/kernel/random/boot_id"
	before := g.run(bootID)
	g.start("systemctl --no-block start reboot.target") // The connection may end before it answers.
	finish(g.t, g.login)
	g.logIn()
	if g.run(bootID) == before {
		g.t.Fatal("the guest has not rebooted")
	}
}

func (g *guest) logIn() {
	g.t.Helper()
	_ = os.Remove(g.path("login"))
	await(g.t, "the guest to boot", func() bool {
		if !g.qemu.Running() {
			g.t.Fatalf("qemu has ended:\n%s", g.qemu.Stderr())
		}
		if g.login == nil || !g.login.Running() {
			g.login = harness.Spawn(g.whole, g.ssh("-M", "-N", "guest"))
		}
		_, err := os.Stat(g.path("login"))
		return err == nil
	})
}

func (g *guest) ssh(args ...string) *exec.Cmd {
	return exec.Command("ssh", append([]string{"-F", g.path("ssh_config")}, args...)...)
}

// start starts a script as root, in root's home.
func (g *guest) start(script string) *harness.Process {
	g.t.Helper()
	return harness.Spawn(g.t, g.ssh("guest", "set -eu\n"+script))
}

// feed runs a script on some input.
func (g *guest) feed(script, input string) *harness.Process {
	g.t.Helper()
	cmd := g.ssh("guest", "set -eu\n"+script)
	cmd.Stdin = strings.NewReader(input)
	return finish(g.t, harness.Spawn(g.t, cmd))
}

// run requires a script to succeed, and returns its output without the last newline.
func (g *guest) run(script string) string {
	g.t.Helper()
	return strings.TrimSuffix(g.feed(script, "").Succeed(), "\n")
}

// holds reports whether a script succeeds.
func (g *guest) holds(script string) bool {
	g.t.Helper()
	return g.feed(script, "").Wait().Code == 0
}

// copy is scp, with "guest:" before the guest's path.
func (g *guest) copy(from, to string) {
	g.t.Helper()
	finish(g.t, harness.Spawn(g.t, exec.Command("scp", "-F", g.path("ssh_config"), from, to))).Succeed()
}

// journal returns what a unit has logged since the boot.
func (g *guest) journal(unit string) string {
	g.t.Helper()
	return g.run("journalctl --boot --output cat --unit " + unit)
}

// property returns one of systemd's facts about a unit.
func (g *guest) property(unit, name string) string {
	g.t.Helper()
	return g.run("systemctl show --value --property " + name + " " + unit)
}

// report logs what helps to explain a failure.
func (g *guest) report() {
	if g.qemu == nil {
		return
	}
	g.t.Logf("the guest's console:\n%s%s", g.qemu.Stdout(), g.qemu.Stderr())
	if g.login != nil && g.login.Running() {
		g.t.Logf("the guest's journal:\n%s", g.feed("journalctl --boot --lines 80", "").Stdout())
	}
}
