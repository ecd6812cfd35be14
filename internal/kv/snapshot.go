package kv

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Snapshot implements app.Application. It writes the magic and the number of
// pairs, then each key and value after its length, in key order.
func (s *Store) Snapshot(w io.Writer) error {
	out := bufio.NewWriter(w)
	b := binary.AppendUvarint([]byte(magic), uint64(len(s.pairs)))
	if _, err := out.Write(b); err != nil {
		return err
	}
	for _, key := range slices.Sorted(maps.Keys(s.pairs)) {
		value := s.pairs[key]
		b = append(binary.AppendUvarint(b[:0], uint64(len(key))), key...)
		b = append(binary.AppendUvarint(b, uint64(len(value))), value...)
		if _, err := out.Write(b); err != nil {
			return err
		}
	}
	return out.Flush()
}

// Restore implements app.Application. After an error the store is unchanged.
func (s *Store) Restore(r io.Reader) error {
	restored, err := readSnapshot(bufio.NewReader(r))
	if err != nil {
		return fmt.Errorf("restore the key-value store: %w", err)
	}
	*s = *restored
	return nil
}

func readSnapshot(in *bufio.Reader) (*Store, error) {
	var start [len(magic)]byte
	if _, err := io.ReadFull(in, start[:]); err != nil {
		return nil, err
	}
	if string(start[:]) != magic {
		return nil, errors.New("the snapshot is from another application or release; run the same one on every member")
	}
	count, err := binary.ReadUvarint(in)
	if err != nil {
		return nil, err
	}
	s, previous := New(), ""
	for i := range count {
		key, err := readField(in)
		if err != nil {
			return nil, err
		}
		value, err := readField(in)
		if err != nil {
			return nil, err
		}
		if i > 0 && key <= previous {
			return nil, errors.New("the snapshot's keys are out of order")
		}
		if s.used += weight(len(key), len(value)); s.used > Capacity {
			return nil, errors.New("the snapshot exceeds the store's capacity")
		}
		s.pairs[key], previous = value, key
	}
	if _, err := in.ReadByte(); !errors.Is(err, io.EOF) {
		return nil, errors.Join(errors.New("the snapshot does not end after its last pair"), err)
	}
	return s, nil
}

func readField(in *bufio.Reader) (string, error) {
	size, err := binary.ReadUvarint(in)
	if err != nil {
		return "", err
	}
	if size > limit.MessageSize {
		return "", fmt.Errorf("the snapshot holds a field of %d bytes, which no command can write", size)
	}
	b := make([]byte, size)
	_, err = io.ReadFull(in, b)
	return string(b), err
}
