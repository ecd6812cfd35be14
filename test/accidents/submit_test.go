//go:build linux

package accidents_test

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// logTail checks what a running cluster has ordered, one stretch after another.
type logTail struct {
	*harness.Cluster
	reader *client.Client
	next   uint64
}

func newLogTail(t *testing.T) *logTail {
	t.Helper()
	c := single(t)
	c.Start()
	return &logTail{Cluster: c, reader: c.Client()}
}

// expect requires exactly these messages since the last call. It orders one of its
// own to mark their end.
func (l *logTail) expect(t *testing.T, want ...string) {
	t.Helper()
	end := require.Value(l.reader.Submit(t.Context(), nil))
	var got []string
	for entry, err := range l.reader.Read(t.Context(), client.ReadOptions{From: l.next, Follow: true}) {
		require.NoError(t, err)
		if entry.Index == end {
			break
		}
		got = append(got, string(entry.Data))
	}
	l.next = end + 1
	if !slices.Equal(got, want) {
		t.Fatalf("%d messages were ordered, want %d:\n%.200s\n%.200s", len(got), len(want), fmt.Sprintf("%q", got), fmt.Sprintf("%q", want))
	}
}

// piped starts submit on a pipe, and returns the end to write to.
func (l *logTail) piped(t *testing.T, flags ...string) (*harness.Process, *os.File) {
	t.Helper()
	r, w, err := os.Pipe()
	require.NoError(t, err)
	defer r.Close()
	t.Cleanup(func() { _ = w.Close() })
	return l.Command(r, "submit", flags...), w
}

func awaitIndexes(t *testing.T, submit *harness.Process, n int) {
	t.Helper()
	require.Eventually(t, fmt.Sprint(n, " indexes"), func() bool { return strings.Count(submit.Stdout(), "\n") == n })
}

func TestInterruptOrdersNoHalfLine(t *testing.T) {
	t.Parallel()
	log := newLogTail(t)
	for range 10 {
		submit, producer := log.piped(t)
		for i, piece := range []string{"one\nt", "wo\nth", "ree\nhal"} {
			require.Value(producer.WriteString(piece))
			awaitIndexes(t, submit, i+1)
		}
		// The pause has the pipe's end and the signal arrive together, however busy the machine.
		submit.Signal(syscall.SIGSTOP)
		require.NoError(t, producer.Close())
		submit.Signal(syscall.SIGINT)
		submit.Signal(syscall.SIGCONT)
		if said := submit.Fail("3 messages had been ordered").Stderr; strings.Contains(said, "unknown") {
			t.Errorf("the half line was sent:\n%s", said)
		}
		log.expect(t, "one", "two", "three")
	}

	// This is more than a pipe holds, so the write ends only once submit is reading.
	submit, producer := log.piped(t, "--file", "-")
	require.Value(producer.Write(make([]byte, client.MaxMessageSize)))
	submit.Signal(syscall.SIGSTOP)
	require.NoError(t, producer.Close())
	submit.Signal(syscall.SIGINT)
	submit.Signal(syscall.SIGCONT)
	submit.Fail()
	log.expect(t)

	submit, producer = log.piped(t)
	require.Value(producer.WriteString("one\nlast"))
	require.NoError(t, producer.Close())
	submit.Succeed()
	log.expect(t, "one", "last")
}

func TestTextIsDecodedUnlessRaw(t *testing.T) {
	t.Parallel()
	log := newLogTail(t)
	// In UTF-16, U+010A holds the byte of a line end, and U+1F600 takes two units.
	lines := []string{"first line", "", "caf\u00e9 \u010a \U0001f600", "last"}
	for name, e := range map[string]encoding.Encoding{
		"UTF-8, marked":    unicode.UTF8BOM,
		"UTF-16LE, marked": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE, marked": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE":         unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE":         unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE, marked": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE, marked": utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		t.Log(name)
		text := require.Value(e.NewEncoder().String(strings.Join(lines, "\r\n")))
		submit, producer := log.piped(t)
		require.Value(producer.WriteString(text))
		awaitIndexes(t, submit, len(lines)-1) // They do not wait for the pipe's end.
		require.NoError(t, producer.Close())
		submit.Succeed()
		log.expect(t, lines...)
		if warned := strings.Contains(submit.Stderr(), "--raw"); warned == strings.HasSuffix(name, "marked") {
			t.Errorf("%s: stderr holds %q", name, submit.Stderr())
		}
		log.Command(strings.NewReader(text), "submit", "--raw", "--keep-cr").Succeed()
		log.expect(t, strings.Split(text, "\n")...)
	}

	for _, other := range []string{"caf\xe9", "a\x00b\x00", "\x00\x01\x00\x02\x00", "\xef\xbb", "\xff"} {
		log.Command(strings.NewReader(other+"\n"+other), "submit").Succeed()
		log.expect(t, other, other)
	}
	for _, damage := range []string{"b", "\x00\xd8", "\x00\xd8b\x00\n\x00c", "\x00\xdc\x00\xdc"} {
		text := "\xff\xfea\x00\n\x00" + damage
		log.Command(strings.NewReader(text), "submit").Fail("line 2: damaged", "--raw")
		log.expect(t, "a")
		log.Command(strings.NewReader(text), "submit", "--raw").Succeed()
		log.expect(t, strings.Split(text, "\n")...)
	}
}

func TestSubmitSaysHowFarItGotWhenItsReaderExits(t *testing.T) {
	t.Parallel()
	log := newLogTail(t)
	lines := make([]string, 30_000)
	for i := range lines {
		lines[i] = strconv.Itoa(i)
	}
	r, producer, err := os.Pipe()
	require.NoError(t, err)
	defer producer.Close()
	cmd := exec.Command(harness.Program(), "submit", "--cluster", log.File)
	cmd.Stdin, cmd.Stdout = r, closedPipe(t)
	submit := harness.Spawn(t, cmd)
	require.NoError(t, r.Close())
	// The pipe stays open without the last line, and submit may end before it has read the others.
	_, _ = producer.WriteString(strings.Join(lines[:len(lines)-1], "\n") + "\n")

	said := submit.Fail("cannot be printed", "and no others; submit any that remain").Stderr
	done := require.Value(strconv.Atoi(regexp.MustCompile(`the first (\d+) message`).FindStringSubmatch(said)[1]))
	log.Command(strings.NewReader(strings.Join(lines[done:], "\n")), "submit").Succeed()
	log.expect(t, lines...)
}
