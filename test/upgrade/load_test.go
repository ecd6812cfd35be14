//go:build linux

package upgrade

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const (
	// burst is how many messages each of the two writers sends in a round.
	burst     = 5
	roundSize = 2 * burst
)

// load keeps a `pawl submit` and a `pawl log --follow` of each program busy, in rounds.
// A round ends when both followers have printed each of its messages at the index that
// was acknowledged. So they see the whole log, however little the members retain.
type load struct {
	c                  mixedCluster
	writers, followers []*session

	rounds atomic.Int64
	// ended is closed when a round has failed, and err then says why.
	ended chan struct{}
	err   error

	// mu is held during a round. log holds the lines that both followers have printed.
	mu  sync.Mutex
	log []string
}

func startLoad(c mixedCluster) *load {
	c.t.Helper()
	l := &load{c: c, ended: make(chan struct{})}
	for _, p := range programs {
		l.writers = append(l.writers, startSession(c, p, "submit"))
		l.followers = append(l.followers, startSession(c, p, "log", "--follow", "--json"))
	}
	go func() {
		defer close(l.ended)
		for l.err == nil {
			l.err = l.round()
		}
	}()
	c.t.Cleanup(func() {
		for i := range programs {
			l.writers[i].Kill()
			l.followers[i].Kill()
		}
		<-l.ended
	})
	l.progress()
	return l
}

func (l *load) round() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	message := func(writer, i int) string {
		return fmt.Sprintf("%s %d.%d %s", programs[writer], l.rounds.Load(), i, strings.Repeat("x", 1<<10))
	}
	for w, writer := range l.writers {
		for i := range burst {
			if _, err := fmt.Fprintln(writer.stdin, message(w, i)); err != nil {
				return writer.explain(err)
			}
		}
	}
	for w, writer := range l.writers {
		for i := range burst {
			line, err := writer.readLine()
			if err != nil {
				return err
			}
			index, err := strconv.Atoi(strings.TrimSpace(line))
			if err != nil {
				return writer.explain(err)
			}
			if err := l.expect(index, message(w, i)); err != nil {
				return err
			}
		}
	}
	l.rounds.Add(1)
	return nil
}

// expect reads from the followers up to an index, where the message must stand.
func (l *load) expect(index int, message string) error {
	for len(l.log) <= index {
		first, err := l.followers[0].readLine()
		if err != nil {
			return err
		}
		second, err := l.followers[1].readLine()
		if err != nil {
			return err
		}
		if first != second {
			return fmt.Errorf("the followers differ:\n%s%s", first, second)
		}
		l.log = append(l.log, first)
	}
	e, err := parseEntry(l.log[index])
	if err == nil && (e.Index != index || string(e.Data) != message) {
		return fmt.Errorf("%.20q was acknowledged at %d, where the followers have entry %d, %.20q", message, index, e.Index, e.Data)
	}
	return err
}

// progress waits for two whole rounds that begin after the call.
func (l *load) progress() {
	l.c.t.Helper()
	goal := l.rounds.Load() + 3
	require.Eventually(l.c.t, "the load to make progress", func() bool {
		select {
		case <-l.ended:
			l.c.t.Fatal(l.err)
		default:
		}
		return l.rounds.Load() >= goal
	})
}

// pause holds the load between two rounds, and hands the whole log to do.
func (l *load) pause(do func(log []string)) {
	l.c.t.Helper()
	l.progress()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.c.Converge()
	do(l.log)
}

// checkCopies requires the log to hold no message twice. Then each program reads all
// that each running member keeps, which must be what the followers have printed.
func (l *load) checkCopies() {
	c := l.c
	c.t.Helper()
	l.pause(func(log []string) {
		messages := 0
		for _, line := range log {
			if require.Value(parseEntry(line)).Kind == "" {
				messages++
			}
		}
		if sent := int(l.rounds.Load()) * roundSize; messages != sent {
			c.t.Fatalf("the log holds %d messages, and %d were sent", messages, sent)
		}
		for _, m := range c.Status().Members {
			if !c.Node(m.Member).Up() {
				continue
			}
			from := int(m.FirstIndex)
			if c.prunes {
				// It may still be pruning, but never what it has to retain.
				from = max(from, len(log)-retain)
			}
			for _, p := range programs {
				got := c.run(p, "log", "--json", "--node", strconv.Itoa(m.Member), "--from", strconv.Itoa(from))
				if got != strings.Join(log[from:], "") {
					c.t.Fatalf("from index %d, the %s program reads %d entries from member %d, which are not the followers' %d",
						from, p, strings.Count(got, "\n"), m.Member, len(log)-from)
				}
			}
		}
	})
}

// entry is a line of `pawl log --json`.
type entry struct {
	Index int
	Data  []byte
	Kind  string
}

func parseEntry(line string) (e entry, err error) {
	err = json.Unmarshal([]byte(line), &e)
	return e, err
}

// session is a client command that runs throughout a test, on pipes.
type session struct {
	*harness.Process
	stdin  *os.File
	stdout *bufio.Reader
}

func startSession(c mixedCluster, p program, args ...string) *session {
	c.t.Helper()
	childIn, stdin, err := os.Pipe()
	require.NoError(c.t, err)
	defer childIn.Close()
	stdout, childOut, err := os.Pipe()
	require.NoError(c.t, err)
	defer childOut.Close()
	c.t.Cleanup(func() { _, _ = stdin.Close(), stdout.Close() })
	cmd := c.command(p, args...)
	cmd.Stdin, cmd.Stdout = childIn, childOut
	return &session{Process: harness.Spawn(c.t, cmd), stdin: stdin, stdout: bufio.NewReader(stdout)}
}

func (s *session) readLine() (string, error) {
	line, err := s.stdout.ReadString('\n')
	if err != nil {
		return "", s.explain(err)
	}
	return line, nil
}

// explain ends the command, so that all that it has logged is at hand.
func (s *session) explain(err error) error {
	s.Kill()
	return fmt.Errorf("%s: %w\n%s", s.Process, err, s.Stderr())
}
