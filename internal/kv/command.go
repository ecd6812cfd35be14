// Package kv is the built-in application: a key-value store, and the encoding
// of its commands and results.
package kv

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/internal/format/codec"
)

// magic opens every command and result, so that another application's bytes
// are never taken for this one's.
const magic = "kv\x01"

// Operation is what a command does.
type Operation byte

// The operations. Their numbers are part of the format.
const (
	Put Operation = iota + 1
	Get
	Delete
	CompareAndSwap
)

// Command is one request to the store.
type Command struct {
	Operation Operation
	Key       string
	// Old is the value that CompareAndSwap expects.
	Old []byte
	// Value is what Put and CompareAndSwap write.
	Value []byte
}

// Bytes encodes the command: the magic, the operation, then the key and the old
// value after their lengths as varints, then the value.
func (c Command) Bytes() []byte {
	w := make(codec.Writer, 0, len(magic)+1+2*binary.MaxVarintLen32+len(c.Key)+len(c.Old)+len(c.Value))
	w.Fixed([]byte(magic))
	w.Uint8(uint8(c.Operation))
	w.String(c.Key)
	w.Bytes(c.Old)
	w.Fixed(c.Value)
	return w
}

// ParseCommand undoes Bytes. The values alias b.
//
// It accepts a length that is padded, which codec.Reader would refuse. Members of
// all releases must agree on which commands are malformed.
func ParseCommand(b []byte) (Command, error) {
	tag, rest, ok := open(b)
	if !ok || Operation(tag) < Put || Operation(tag) > CompareAndSwap {
		return Command{}, errors.New("not a version 1 key-value command")
	}
	var fields [2][]byte
	for i := range fields {
		size, n := binary.Uvarint(rest)
		if n <= 0 || size > uint64(len(rest)-n) {
			return Command{}, fmt.Errorf("field %d of the key-value command has a bad length", i+1)
		}
		fields[i], rest = rest[n:n+int(size)], rest[n+int(size):]
	}
	return Command{Operation: Operation(tag), Key: string(fields[0]), Old: fields[1], Value: rest}, nil
}

// Outcome says how a command ended.
type Outcome byte

// The outcomes. Only Done changes the store.
const (
	Done Outcome = iota
	NotFound
	Mismatch
	Full
	Malformed
)

// Result is the store's answer.
type Result struct {
	Outcome Outcome
	// Value is what Get found.
	Value []byte
}

// Bytes encodes the result: the magic, the outcome and the value.
func (r Result) Bytes() []byte {
	b := make([]byte, 0, len(magic)+1+len(r.Value))
	return append(append(append(b, magic...), byte(r.Outcome)), r.Value...)
}

// ParseResult undoes Bytes. The value aliases b.
func ParseResult(b []byte) (Result, error) {
	tag, value, ok := open(b)
	if !ok || Outcome(tag) > Malformed {
		return Result{}, errors.New("the result is not the key-value store's: the cluster runs another application")
	}
	return Result{Outcome: Outcome(tag), Value: value}, nil
}

func open(b []byte) (tag byte, rest []byte, ok bool) {
	if len(b) <= len(magic) || string(b[:len(magic)]) != magic {
		return 0, nil, false
	}
	return b[len(magic)], b[len(magic)+1:], true
}
