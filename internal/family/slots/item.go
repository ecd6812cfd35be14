package slots

import (
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/translate/broadcast"
)

const (
	version = 1
	// maxNote leaves room for a signature beside a payload.
	maxNote = broadcast.MaxPayload + 1<<10
	// maxItems and fullMessage end a message: it stops at that many items, or
	// with the item that takes it to that many bytes.
	maxItems    = 1024
	fullMessage = 256 << 10
)

// Item is what a member says about slot Number of Sender's stream. An empty note
// says that it has read the stream that far.
type Item struct {
	Sender int
	Number uint64
	Note   []byte
}

// Encode returns a message with the first of the items, and those that remain.
func Encode(items []Item) (message []byte, rest []Item) {
	size := 1
	for _, item := range items {
		size += len(item.Note) + 6
	}
	w := make(codec.Writer, 0, min(size, fullMessage))
	w.Uint(version)
	for count := 0; len(items) > 0 && count < maxItems && len(w) < fullMessage; count++ {
		w.Int(items[0].Sender)
		w.Uint(items[0].Number)
		w.Bytes(items[0].Note)
		items = items[1:]
	}
	return w, items
}

// Decode reads a message. The notes alias it.
func Decode(message []byte) ([]Item, error) {
	r := codec.NewReader(message)
	r.Version(version)
	var items []Item
	for r.Remaining() > 0 && len(items) < maxItems {
		items = append(items, Item{Sender: r.Number(), Number: r.Uint(), Note: r.Bytes(maxNote)})
	}
	return items, r.Close()
}
