package cli

import (
	"bufio"
	"fmt"
	"io"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestOutletKeepsOrderAndCountsWhatItLoses(t *testing.T) {
	const width, extra = 1024, 7
	r, w := io.Pipe()
	o := &outlet{to: w, reportLoss: func(lines int) { fmt.Fprintln(w, "lost", lines) }}
	numbered := func(i int) string { return fmt.Sprintf("%0*d\n", width-1, i) }
	for i := range maxUnread/width + extra {
		fmt.Fprint(o, numbered(i))
	}
	lines := bufio.NewReader(r)
	for i := range maxUnread / width {
		if got := require.Value(lines.ReadString('\n')); got != numbered(i) {
			t.Fatalf("line %d is %q", i, got)
		}
	}
	if got := require.Value(lines.ReadString('\n')); got != fmt.Sprintln("lost", extra) {
		t.Errorf("the last line is %q", got)
	}
}
