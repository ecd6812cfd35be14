package gateway

import (
	"context"
	"net/http"

	"github.com/pawl-bft/pawl/client"
)

type indexAnswer struct {
	Index uint64 `json:"index"`
}

type indexesAnswer struct {
	Indexes []uint64 `json:"indexes"`
}

func (g *Gateway) submit(x *exchange) error {
	message, err := x.readBody()
	if err != nil {
		return err
	}
	done, err := g.order(x, client.Message, [][]byte{message})
	if err != nil {
		return err
	}
	x.sendJSON(http.StatusOK, indexAnswer{done.indexes[0]})
	return nil
}

func (g *Gateway) submitBulk(x *exchange) error {
	body, err := x.readBody()
	if err != nil {
		return err
	}
	messages, err := decodeMessages(body)
	if err != nil {
		return err
	}
	done, err := g.order(x, client.Message, messages)
	if err != nil {
		p := explain(err)
		p.Indexes = done.indexes
		return p
	}
	x.sendJSON(http.StatusOK, indexesAnswer{done.indexes})
	return nil
}

// outcome is what the cluster made of a request: its messages' indexes, or its
// command's result. After a failure it holds the indexes that are known.
type outcome struct {
	indexes []uint64
	result  []byte
}

func (o *outcome) add(first uint64, count int) {
	for i := range uint64(count) {
		o.indexes = append(o.indexes, first+i)
	}
}

// order puts messages, or one command, in the log.
func (g *Gateway) order(x *exchange, kind client.Kind, messages [][]byte) (outcome, error) {
	ctx := x.r.Context()
	switch keys := x.r.Header.Values("Idempotency-Key"); {
	case len(keys) > 1, len(keys) == 1 && (keys[0] == "" || len(keys[0]) > maxIdempotencyKey || !printableASCII(keys[0])):
		return outcome{}, badRequest.because("the Idempotency-Key is malformed; give one, of 1 to %d printable ASCII characters, such as a UUID", maxIdempotencyKey)
	case len(keys) == 1:
		return g.orderOnce(ctx, keys[0], request{path: x.route.path, kind: kind, messages: messages})
	case len(messages) > 1:
		return g.pipeline(ctx, messages)
	}
	ctx, cancel := context.WithTimeout(ctx, g.timeout)
	defer cancel()
	if kind == client.Command {
		result, err := g.client.Execute(ctx, messages[0])
		return outcome{result: result}, err
	}
	index, err := g.client.Submit(ctx, messages[0])
	if err != nil {
		return outcome{}, err
	}
	return outcome{indexes: []uint64{index}}, nil
}

func (g *Gateway) pipeline(ctx context.Context, messages [][]byte) (outcome, error) {
	var done outcome
	p := g.client.Pipeline(ctx, done.add)
	var refused error
	for _, message := range messages {
		if refused = p.Send(message); refused != nil {
			break
		}
	}
	// Close has the last word on whether any message's fate is open.
	if err := p.Close(); err != nil {
		return done, err
	}
	return done, refused
}
