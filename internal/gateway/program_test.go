package gateway

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const manualPath = "../../docs/gateway.md"

// program starts `pawl gateway` with its default state file, under home.
func (n *nodes) program(home string) (caller, *exec.Cmd) {
	cmd := exec.Command("pawl", "gateway", "--cluster", n.ClusterFile(), "--listen", "127.0.0.1:0", "--timeout", require.Patience.String())
	cmd.Env, cmd.Stderr = []string{"HOME=" + home}, n.t.Output()
	stdout, err := cmd.StdoutPipe()
	require.NoError(n.t, err)
	require.NoError(n.t, cmd.Start())
	n.t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	url, err := bufio.NewReader(stdout).ReadString('\n')
	require.NoError(n.t, err)
	return caller{n.t, strings.TrimSpace(url)}, cmd
}

func TestRetriesAreOrderedOnceAcrossSIGKILL(t *testing.T) {
	const workers, each, kills = 8, 10, 3
	t.Parallel()
	n, home := startNodes(t, setup.Options{Nodes: 3}), t.TempDir()
	var answers [workers * each]string
	for life := 0; ; life++ {
		g, process := n.program(home)
		var all sync.WaitGroup
		var fresh atomic.Int32
		for worker := range workers {
			all.Go(func() {
				for i := worker * each; i < (worker+1)*each; i++ {
					a, err := g.try("POST /v1/messages", strconv.Itoa(i), key(i))
					if err != nil {
						return
					}
					if answers[i] != "" {
						a.is(200, answers[i])
					} else if answers[i] = a.body; fresh.Add(1) == each && life < kills {
						_ = process.Process.Kill() // the other workers are in mid-request
					}
				}
			})
		}
		if all.Wait(); life == kills {
			require.NoError(t, process.Process.Signal(syscall.SIGTERM))
			require.NoError(t, process.Wait())
			break
		}
		_, _ = process.Process.Kill(), process.Wait()
	}
	log := n.log()
	if len(log) != len(answers) {
		t.Fatalf("%d requests made %d entries: %q", len(answers), len(log), log)
	}
	for index, message := range log {
		if i, _ := strconv.Atoi(message); answers[i] != fmt.Sprintf("{\"index\":%d}\n", index) {
			t.Errorf("message %d is at %d, and was answered %q", i, index, answers[i])
		}
	}
}

// TestTheManualsExamples runs each "$" line, and compares its output with the
// lines below it, where "..." stands for any word.
func TestTheManualsExamples(t *testing.T) {
	t.Parallel()
	for _, tool := range []string{"curl", "jq"} {
		if _, err := exec.LookPath(tool); err != nil && os.Getenv("CI") == "" {
			t.Skip(err)
		}
	}
	manual, err := os.ReadFile(manualPath)
	require.NoError(t, err)
	dir := t.TempDir()
	g, _ := startNodes(t, setup.Options{Dir: filepath.Join(dir, "D"), Nodes: 3}).program(dir)
	curls := 0
	for _, block := range regexp.MustCompile("(?s)```console(\n.*?)```").FindAllStringSubmatch(string(manual), -1) {
		for _, example := range strings.Split(block[1], "\n$ ")[1:] {
			line, want, _ := strings.Cut(example, "\n")
			cmd := exec.CommandContext(t.Context(), "sh", "-c", line)
			cmd.Dir, cmd.Env, cmd.Stderr = dir, []string{"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "GATEWAY=" + g.url}, t.Output()
			got, err := cmd.Output()
			pattern := regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(strings.TrimSpace(want)), `\.\.\.`, `\w+`) + "$")
			// curl fails when its time is up, which is how the follower ends.
			if !pattern.MatchString(strings.TrimSpace(string(got))) || (err != nil && !strings.Contains(line, "--max-time")) {
				t.Errorf("%s\ngot  %s\nwant %s\n%v", line, got, want, err)
			}
			curls += strings.Count(line, "curl -")
		}
	}
	if all := strings.Count(string(manual), "curl -"); curls != all || curls == 0 {
		t.Errorf("ran %d of the %d examples", curls, all)
	}
}
