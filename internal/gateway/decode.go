package gateway

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/pawl-bft/pawl/internal/kv"
)

// decoder reads the two JSON requests token by token. json.Unmarshal would take
// null for an empty message, let a repeated field win, and build a list of any
// length before it could be refused.
type decoder struct{ *json.Decoder }

// decodeObject calls field for each name, which must then read the value.
func decodeObject(body []byte, example string, field func(d decoder, name string) error) error {
	err := decoder{json.NewDecoder(bytes.NewReader(body))}.object(field)
	if _, explained := errors.AsType[*problem](err); err == nil || explained {
		return err
	}
	return badRequest.because("%v; send JSON like %s", err, example)
}

func (d decoder) object(field func(decoder, string) error) error {
	if err := d.expect('{', "the body is not a JSON object"); err != nil {
		return err
	}
	var seen []string
	for d.More() {
		name, err := d.text("a field's name")
		if err != nil {
			return err
		}
		if slices.Contains(seen, name) {
			return fmt.Errorf("the field %s is repeated", quote(name))
		}
		seen = append(seen, name)
		if err := field(d, name); err != nil {
			return err
		}
	}
	if err := d.expect('}', "the object does not end"); err != nil {
		return err
	}
	if _, err := d.Token(); !errors.Is(err, io.EOF) {
		return errors.New("something follows the object")
	}
	return nil
}

func (d decoder) expect(delimiter json.Delim, otherwise string) error {
	if token, err := d.Token(); err != nil || token != delimiter {
		return errors.New(otherwise)
	}
	return nil
}

func (d decoder) text(what string) (string, error) {
	token, err := d.Token()
	text, ok := token.(string)
	if err != nil || !ok {
		return "", fmt.Errorf("%s is not a JSON string", what)
	}
	return text, nil
}

func (d decoder) bytes(what string) ([]byte, error) {
	text, err := d.text(what)
	if err != nil {
		return nil, err
	}
	b, err := base64.StdEncoding.DecodeString(text)
	if err != nil {
		return nil, fmt.Errorf("%s is not standard base64 with padding", what)
	}
	return b, nil
}

func decodeMessages(body []byte) ([][]byte, error) {
	const example = `{"messages":["b25l","dHdv"]}`
	var messages [][]byte
	err := decodeObject(body, example, func(d decoder, name string) error {
		if name != "messages" {
			return fmt.Errorf("there is no field %s", quote(name))
		}
		if err := d.expect('[', "messages is not a list"); err != nil {
			return err
		}
		for d.More() {
			what := fmt.Sprintf("messages[%d]", len(messages))
			message, err := d.bytes(what)
			switch {
			case err != nil:
				return err
			case len(message) > largest:
				return tooLarge.because("%s has %d bytes, where the limit is %d (1 MiB); split it, or submit its hash", what, len(message), largest)
			case len(messages) == maxMessages:
				return tooLarge.because("there are over %d messages; send them in several requests", maxMessages)
			}
			messages = append(messages, message)
		}
		return d.expect(']', "the list of messages does not end")
	})
	if err == nil && len(messages) == 0 {
		err = badRequest.because("there are no messages; send JSON like %s", example)
	}
	return messages, err
}

// operations gives the fields that each needs, sorted.
var operations = map[string]struct {
	operation kv.Operation
	fields    []string
}{
	"get":    {kv.Get, []string{"key", "operation"}},
	"put":    {kv.Put, []string{"key", "operation", "value"}},
	"delete": {kv.Delete, []string{"key", "operation"}},
	"cas":    {kv.CompareAndSwap, []string{"key", "old", "operation", "value"}},
}

func decodeCommand(body []byte) (kv.Command, error) {
	var (
		command kv.Command
		word    string
		key     []byte
		given   []string
	)
	err := decodeObject(body, `{"operation":"get","key":"aw=="}`, func(d decoder, name string) (err error) {
		switch given = append(given, name); name {
		case "operation":
			word, err = d.text(name)
		case "key":
			key, err = d.bytes(name)
		case "old":
			command.Old, err = d.bytes(name)
		case "value":
			command.Value, err = d.bytes(name)
		default:
			err = fmt.Errorf("there is no field %s", quote(name))
		}
		return err
	})
	slices.Sort(given)
	wanted, known := operations[word]
	switch {
	case err != nil:
		return kv.Command{}, err
	case !known:
		return kv.Command{}, badRequest.because("the operation is %s; give get, put, delete or cas", quote(word))
	case !slices.Equal(given, wanted.fields):
		return kv.Command{}, badRequest.because("the fields %v do not fit %s; give exactly %v", given, word, wanted.fields)
	}
	command.Operation, command.Key = wanted.operation, string(key)
	return command, nil
}
