package gateway

import (
	"context"
	"net/http"
	"time"

	"github.com/pawl-bft/pawl/client"
)

// statusWait is how long each member has to say how it is.
const statusWait = 3 * time.Second

// entry carries its data in base64, so that no byte of it can act as JSON, as a
// line of an event stream or as markup.
type entry struct {
	Index  uint64 `json:"index"`
	Kind   string `json:"kind"`
	Client string `json:"client"`
	Data   []byte `json:"data"`
}

// newEntry copies the data, which would otherwise keep a member's whole page alive.
func newEntry(e client.Entry) entry {
	return entry{e.Index, e.Kind.String(), e.Client, append([]byte{}, e.Data...)}
}

type page struct {
	Entries []entry `json:"entries"`
	// Next is where the next page starts.
	Next uint64 `json:"next"`
	More bool   `json:"more"`
}

func (g *Gateway) read(x *exchange) error {
	from, err := x.number("from", 0)
	if err != nil {
		return err
	}
	most, err := x.number("limit", defaultPageEntries)
	if err != nil {
		return err
	} else if most < 1 || most > maxPageEntries {
		return badRequest.because("limit is %d; give 1 to %d, and follow next for more", most, maxPageEntries)
	}
	p, size := page{Entries: []entry{}, Next: from}, 0
	for e, err := range g.client.Read(x.r.Context(), client.ReadOptions{From: from}) {
		if err != nil {
			return err
		}
		if p.More = uint64(len(p.Entries)) == most || size >= pageBytes; p.More {
			break
		}
		p.Entries, p.Next, size = append(p.Entries, newEntry(e)), e.Index+1, size+len(e.Data)
	}
	x.sendJSON(http.StatusOK, p)
	return nil
}

func (g *Gateway) receipt(x *exchange) error {
	index, err := parseNumber("the index", x.variable)
	if err != nil {
		return err
	}
	text, err := g.client.Receipt(x.r.Context(), index)
	if err != nil {
		return err
	}
	x.send(http.StatusOK, "text/plain; charset=utf-8", text)
	return nil
}

type checkpointAnswer struct {
	Size    uint64 `json:"size"`
	Root    []byte `json:"root"`
	Signers []int  `json:"signers"`
	Text    string `json:"text"`
}

func (g *Gateway) checkpoint(x *exchange) error {
	c, err := g.client.Checkpoint(x.r.Context())
	if err != nil {
		return err
	} else if c.Size == 0 {
		return noSuchEntry.because("the log is empty, so it has no checkpoint; submit a message first")
	}
	x.sendJSON(http.StatusOK, checkpointAnswer{c.Size, c.Root[:], c.Signers, string(c.Text)})
	return nil
}

type statusAnswer struct {
	CanOrder  bool  `json:"can_order"`
	Spare     int   `json:"spare"`
	Convicted []int `json:"convicted"`
	// Client is the key that the gateway signs with.
	Client string `json:"client"`
	client.Status
}

func (g *Gateway) status(x *exchange) error {
	ctx, cancel := context.WithTimeout(x.r.Context(), min(statusWait, g.timeout))
	defer cancel()
	s := g.client.Status(ctx)
	if x.r.Context().Err() != nil {
		return context.Cause(x.r.Context())
	}
	for i := range s.Members {
		m := &s.Members[i]
		m.Linked, m.Suspected, m.Convicted = list(m.Linked), list(m.Suspected), list(m.Convicted)
	}
	x.sendJSON(http.StatusOK, statusAnswer{s.CanOrder(), s.Spare(), list(s.Convicted()), g.client.ID(), s})
	return nil
}

// list keeps an empty list from being written as null.
func list(members []int) []int { return append([]int{}, members...) }
