package service

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"strings"

	"github.com/pawl-bft/pawl/wormhole"
)

// jumper is a wormhole whose counter can jump in a power cut.
type jumper interface {
	Jump(ctx context.Context) (uint64, error)
}

// Jump returns the bits that a power cut sets in the served wormhole's counter. A
// service of the first release cannot say, and then all bits are returned.
func (c *Client) Jump(ctx context.Context) (uint64, error) {
	body, err := c.call(ctx, message{kind: askJump}, false)
	switch {
	case err != nil && strings.Contains(err.Error(), unknownRequest):
		return math.MaxUint64, nil
	case err != nil:
		return 0, err
	case len(body) != 8:
		return 0, fmt.Errorf("%w: the service sent a jump of %d bytes", wormhole.ErrUnavailable, len(body))
	}
	return binary.BigEndian.Uint64(body), nil
}

func (s *server) jump(ctx context.Context) (body []byte, err error) {
	var bits uint64
	if w, ok := s.wormhole.(jumper); ok {
		bits, err = w.Jump(ctx)
	}
	return binary.BigEndian.AppendUint64(nil, bits), err
}
