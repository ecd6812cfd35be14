package client

import (
	"crypto/ed25519"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster"
)

// Kind says what an entry is. Its client signed it with the data.
type Kind uint8

const (
	// Message is only ordered.
	Message = Kind(atomicbcast.Plain)
	// Command is also applied by the cluster's application.
	Command = Kind(atomicbcast.Command)
	// Change is a request to change the cluster's members or keys.
	Change = Kind(atomicbcast.Change)
)

func (k Kind) String() string {
	switch k {
	case Message:
		return "message"
	case Command:
		return "command"
	case Change:
		return "change"
	}
	return fmt.Sprintf("kind %d", uint8(k))
}

// Entry is one verified place in the log.
type Entry struct {
	Index uint64
	Kind  Kind
	// Client is the sender's key, written as in the cluster file.
	Client string
	// Data belongs to the caller. It shares memory with the rest of its page.
	Data []byte
}

func clientName(key atomicbcast.ClientKey) string { return cluster.PeerID(key[:]).String() }

// parseRecord undoes atomicbcast.Entry.AppendRecord, but for the fields that only
// make the record unique.
func parseRecord(record []byte) (Entry, error) {
	const version, header = 1, 2 + ed25519.PublicKeySize + 8 + 8
	if len(record) < header || record[0] != version {
		return Entry{}, errors.New("not a version 1 record")
	}
	return Entry{Kind: Kind(record[1]), Client: clientName(atomicbcast.ClientKey(record[2:])), Data: record[header:]}, nil
}
