package gateway

import (
	"net/http"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/kv"
)

type commandAnswer struct {
	// Value is present for a get, even if it is empty.
	Value []byte `json:"value,omitzero"`
}

func (g *Gateway) get(x *exchange) error {
	value, err := g.executeOnQuery(x, kv.Command{Operation: kv.Get})
	if err != nil {
		return err
	}
	// The value may be HTML or a script, which a browser must only ever save.
	x.w.Header().Set("Content-Disposition", "attachment")
	x.send(http.StatusOK, "application/octet-stream", value)
	return nil
}

func (g *Gateway) put(x *exchange) error {
	value, err := x.readBody()
	if err != nil {
		return err
	}
	return g.change(x, kv.Command{Operation: kv.Put, Value: value})
}

func (g *Gateway) delete(x *exchange) error { return g.change(x, kv.Command{Operation: kv.Delete}) }

func (g *Gateway) change(x *exchange, command kv.Command) error {
	if _, err := g.executeOnQuery(x, command); err != nil {
		return err
	}
	x.send(http.StatusNoContent, "", nil)
	return nil
}

// command takes any operation as JSON, and so keys too long for a URL.
func (g *Gateway) command(x *exchange) error {
	body, err := x.readBody()
	if err != nil {
		return err
	}
	command, err := decodeCommand(body)
	if err != nil {
		return err
	}
	value, err := g.execute(x, command)
	if err != nil {
		return err
	}
	var answer commandAnswer
	if command.Operation == kv.Get {
		answer.Value = append([]byte{}, value...)
	}
	x.sendJSON(http.StatusOK, answer)
	return nil
}

// executeOnQuery takes the key from the query. In a path, clients and proxies
// would rewrite keys such as "..", "a//b" and the empty one.
func (g *Gateway) executeOnQuery(x *exchange, command kv.Command) ([]byte, error) {
	if !x.query.Has("key") {
		return nil, badRequest.because("no key is named; add ?key=KEY, percent-encoded")
	}
	command.Key = x.query.Get("key")
	return g.execute(x, command)
}

func (g *Gateway) execute(x *exchange, command kv.Command) ([]byte, error) {
	encoded := command.Bytes()
	if len(encoded) > largest {
		return nil, tooLarge.because("the key and its values make a command of %d bytes, where the limit is %d (1 MiB); split the value", len(encoded), largest)
	}
	done, err := g.order(x, client.Command, [][]byte{encoded})
	if err != nil {
		return nil, err
	}
	result, err := kv.ParseResult(done.result)
	switch {
	case err != nil:
	case result.Outcome == kv.Done:
		return result.Value, nil
	case result.Outcome == kv.NotFound:
		return nil, noSuchKey.because("there is no key %s; put it first", quote(command.Key))
	case result.Outcome == kv.Mismatch:
		return nil, mismatch.because("the key %s does not hold the expected value; get it, and try again", quote(command.Key))
	case result.Outcome == kv.Full:
		return nil, storeFull.because("%v", client.ErrStoreFull)
	}
	return nil, clusterRefused.because("the command was ordered, but the members did not answer as a key-value store; check that they run the built-in application, in this release")
}
