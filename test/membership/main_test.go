//go:build linux

// Package membership tests enrolment, changes of members, and power cuts on the
// built program.
package membership

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestMain(m *testing.M) { harness.Main(m) }

func read(t *testing.T, path string) string {
	t.Helper()
	b, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(b)
}

// save writes a temporary file, and returns its path.
func save(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// member starts `pawl member COMMAND` on the cluster.
func member(t *testing.T, c *harness.Cluster, command string, args ...string) *harness.Process {
	t.Helper()
	return harness.Start(t, nil, append([]string{"member", command, "--cluster", c.File, "--timeout", require.Patience.String()}, args...)...)
}

// load submits distinct messages without a break, and remembers their indexes.
type load struct {
	t       *testing.T
	stop    atomic.Bool
	writers sync.WaitGroup

	mu           sync.Mutex
	acknowledged map[string]uint64
}

func startLoad(t *testing.T, c *client.Client) *load {
	l := &load{t: t, acknowledged: map[string]uint64{}}
	ctx, cancel := context.WithCancel(context.Background())
	t.Cleanup(func() { cancel(); l.writers.Wait() })
	for writer := range 4 {
		l.writers.Go(func() {
			for i := 0; !l.stop.Load(); i++ {
				message := fmt.Sprintf("load %d.%d", writer, i)
				index, err := c.Submit(ctx, []byte(message))
				if err != nil {
					if ctx.Err() == nil {
						t.Errorf("submit %q: %v", message, err)
					}
					return
				}
				l.mu.Lock()
				l.acknowledged[message] = index
				l.mu.Unlock()
			}
		})
	}
	l.progress()
	return l
}

func (l *load) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.acknowledged)
}

// progress waits for more acknowledgements than could have been under way.
func (l *load) progress() {
	l.t.Helper()
	goal := l.count() + 40
	require.Eventually(l.t, "the load to make progress", func() bool { return l.count() >= goal || l.t.Failed() })
	if l.t.Failed() {
		l.t.FailNow()
	}
}

func (l *load) finish() {
	l.t.Helper()
	l.progress()
	l.stop.Store(true)
	l.writers.Wait()
}

// check requires the log, as JSON lines, to hold each acknowledged
// message at its index, and no other. It returns the number of changes in it.
func (l *load) check(log string) (changes int) {
	l.t.Helper()
	found := 0
	for line := range strings.Lines(log) {
		var e struct {
			Index uint64
			Data  []byte
			Kind  string
		}
		require.NoError(l.t, json.Unmarshal([]byte(line), &e))
		if e.Kind == "change" {
			changes++
		} else if index, ok := l.acknowledged[string(e.Data)]; ok && index == e.Index {
			found++
		} else {
			l.t.Fatalf("entry %d is %q, which was not acknowledged there", e.Index, e.Data)
		}
	}
	if found != len(l.acknowledged) {
		l.t.Fatalf("the log holds %d of %d acknowledged messages", found, len(l.acknowledged))
	}
	return changes
}
