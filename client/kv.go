package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/internal/kv"
)

// The key-value store's refusals. None of them changes the store.
var (
	ErrNotFound  = errors.New("no such key")
	ErrMismatch  = errors.New("the key does not hold the expected value")
	ErrStoreFull = fmt.Errorf("the key-value store is full at %d MiB; delete some keys", kv.Capacity>>20)
)

// KV calls the built-in key-value store. Every call is a command, so even Get is
// linearizable, enters the log and needs the right to write. A key and its
// values together must fit MaxMessageSize.
type KV struct{ client *Client }

// KV returns the calls of the built-in application.
func (c *Client) KV() KV { return KV{c} }

// Put sets a key.
func (s KV) Put(ctx context.Context, key string, value []byte) error {
	_, err := s.do(ctx, kv.Command{Operation: kv.Put, Key: key, Value: value})
	return err
}

// Get returns a key's value, or ErrNotFound.
func (s KV) Get(ctx context.Context, key string) ([]byte, error) {
	return s.do(ctx, kv.Command{Operation: kv.Get, Key: key})
}

// Delete removes a key, or returns ErrNotFound.
func (s KV) Delete(ctx context.Context, key string) error {
	_, err := s.do(ctx, kv.Command{Operation: kv.Delete, Key: key})
	return err
}

// CompareAndSwap sets a key that holds old. Otherwise it returns ErrMismatch, or
// ErrNotFound.
func (s KV) CompareAndSwap(ctx context.Context, key string, old, value []byte) error {
	_, err := s.do(ctx, kv.Command{Operation: kv.CompareAndSwap, Key: key, Old: old, Value: value})
	return err
}

func (s KV) do(ctx context.Context, command kv.Command) ([]byte, error) {
	encoded, err := s.client.Execute(ctx, command.Bytes())
	if err != nil {
		return nil, err
	}
	result, err := kv.ParseResult(encoded)
	if err != nil {
		return nil, err
	}
	switch result.Outcome {
	case kv.Done:
		return result.Value, nil
	case kv.NotFound:
		return nil, ErrNotFound
	case kv.Mismatch:
		return nil, ErrMismatch
	case kv.Full:
		return nil, ErrStoreFull
	default:
		return nil, errors.New("the members do not understand the command; upgrade them")
	}
}
