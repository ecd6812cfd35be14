package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/pawl-bft/pawl/app"
)

const snapshotVersion = 1

// dispenser hands out each ticket number once. It is the replicated application.
type dispenser struct {
	issued uint64
}

// Apply uses no clock, randomness or map order, so every member gets the same result.
func (d *dispenser) Apply(cmd app.Command) []byte {
	if string(cmd.Data) != "take" {
		return []byte("unknown command")
	}
	d.issued++
	return fmt.Appendf(nil, "ticket %d for %s", d.issued, cmd.Client)
}

func (d *dispenser) Snapshot(w io.Writer) error {
	return binary.Write(w, binary.BigEndian, [2]uint64{snapshotVersion, d.issued})
}

func (d *dispenser) Restore(r io.Reader) error {
	var state [2]uint64
	if err := binary.Read(r, binary.BigEndian, &state); err != nil {
		return err
	}
	if state[0] != snapshotVersion {
		return errors.New("the snapshot is not this dispenser's")
	}
	d.issued = state[1]
	return nil
}
