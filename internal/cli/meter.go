package cli

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/backup"
)

// logInterval spaces the lines of progress that go to a file or a pipe.
const logInterval = 2 * time.Second

// meter shows how far a backup or a restore has come: on a terminal in one line, and
// otherwise in a line now and then. It shows nothing for a short run.
type meter struct {
	cmd      *cobra.Command
	terminal bool
	last     time.Time
	// drawn is set while the terminal's last line is the meter's.
	drawn bool
}

func newMeter(cmd *cobra.Command) *meter {
	return &meter{cmd: cmd, terminal: isTerminal(cmd.ErrOrStderr()), last: time.Now()}
}

func (m *meter) show(work backup.Work, done, total uint64) {
	interval, format := logInterval, "%d of %d %s\n"
	if m.terminal {
		interval, format = progressInterval, "\r%d of %d %s\x1b[K"
	}
	if time.Since(m.last) >= interval {
		m.last, m.drawn = time.Now(), m.terminal
		m.cmd.PrintErrf(format, done, total, work)
	}
}

// end clears the line, for whatever is printed next.
func (m *meter) end() {
	if m.drawn {
		m.cmd.PrintErr("\r\x1b[K")
	}
	m.drawn = false
}
