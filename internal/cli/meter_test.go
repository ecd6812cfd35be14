package cli

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/backup"
)

func TestMeterShowsOnlyALongRun(t *testing.T) {
	for terminal, want := range map[bool]string{false: "2 of 9 entries copied\n", true: "\r2 of 9 entries copied\x1b[K\r\x1b[K"} {
		var shown strings.Builder
		cmd := new(cobra.Command)
		cmd.SetErr(&shown)
		m := newMeter(cmd)
		m.terminal, m.last = terminal, m.last.AddDate(1, 0, 0)
		m.show(backup.Copying, 1, 9)
		m.last = m.last.AddDate(-2, 0, 0)
		m.show(backup.Copying, 2, 9)
		m.end()
		if shown.String() != want {
			t.Errorf("got %q, want %q", shown.String(), want)
		}
	}
}
