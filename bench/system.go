package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/pawl-bft/pawl/bench/internal/report"
)

// procField returns what follows "name:" in a file of /proc, or nothing.
func procField(path, name string) string {
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == name {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func peakMiB(pid int) (float64, error) {
	kib, err := strconv.ParseFloat(strings.TrimSuffix(procField(fmt.Sprintf("/proc/%d/status", pid), "VmHWM"), " kB"), 64)
	if err != nil {
		return 0, fmt.Errorf("process %d shows no peak memory, so it has probably ended", pid)
	}
	return kib / 1024, nil
}

// traffic is what a process's open TCP connections have carried.
type traffic struct{ sent, received uint64 }

func trafficByProcess(ctx context.Context) (map[int]traffic, error) {
	listing, err := exec.CommandContext(ctx, "ss", "--no-header", "--oneline", "--tcp", "--info", "--numeric", "--processes").Output()
	if err != nil {
		return nil, fmt.Errorf("ss, from iproute2: %w", err)
	}
	return parseTraffic(string(listing)), nil
}

var socketField = regexp.MustCompile(`\b(pid|bytes_acked|bytes_received)[=:](\d+)`)

func parseTraffic(listing string) map[int]traffic {
	all := map[int]traffic{}
	for line := range strings.Lines(listing) {
		fields := map[string]uint64{}
		for _, match := range socketField.FindAllStringSubmatch(line, -1) {
			fields[match[1]], _ = strconv.ParseUint(match[2], 10, 64)
		}
		pid := int(fields["pid"])
		all[pid] = traffic{all[pid].sent + fields["bytes_acked"], all[pid].received + fields["bytes_received"]}
	}
	return all
}

func checkDisk(dir string) error {
	const tmpfsMagic = 0x01021994
	var fs syscall.Statfs_t
	if err := syscall.Statfs(dir, &fs); err != nil {
		return fmt.Errorf("%s: %w; name a folder with -data", dir, err)
	}
	if fs.Type == tmpfsMagic {
		return fmt.Errorf("%s is in memory, where fsync costs nothing; name a folder on a disk with -data", dir)
	}
	return nil
}

func describeRun(o *settings) report.Run {
	kib, _ := strconv.ParseFloat(strings.TrimSuffix(procField("/proc/meminfo", "MemTotal"), " kB"), 64)
	return report.Run{
		Began:    time.Now().UTC().Truncate(time.Second),
		Machine:  fmt.Sprintf("%d cores of %s, %.0f GiB, %s", runtime.NumCPU(), procField("/proc/cpuinfo", "model name"), kib/(1<<20), runtime.Version()),
		Duration: o.duration.String(),
	}
}
