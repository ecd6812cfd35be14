package client

import (
	"bufio"
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

const (
	// A member that failed is avoided for a time that doubles with each failure
	// in a row. Avoided members are still used when no other is left.
	firstShun   = 2 * time.Second
	longestShun = 2 * time.Minute
	// retryPause spaces attempts that fail at once.
	retryPause = 100 * time.Millisecond
)

// member is the client's way to one member, and what it has seen of it.
type member struct {
	directory *directory
	number    int
	seat      cluster.Member

	mu sync.Mutex
	// asked is when the member was first asked something since it last spoke.
	asked   time.Time
	fault   error
	shun    time.Duration
	shunned time.Time
}

// open returns a stream, which is reset when ctx ends.
func (m *member) open(ctx context.Context) (network.Stream, error) {
	m.ask()
	stream, err := m.directory.host.Open(ctx, m.seat, protocol.ID(wire.ClientProtocol(m.directory.present().cluster.ID)))
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = stream.Reset() })
	return stream, nil
}

func (m *member) connected() bool {
	return m.directory.host.Network().Connectedness(m.seat.PeerID) == network.Connected
}

// answer is a response with its body.
type answer struct {
	*wire.ClientResponse
	body []byte
}

// call sends one request and waits for its answer.
func (m *member) call(ctx context.Context, request *wire.ClientRequest) (answer, error) {
	a, err := m.exchange(ctx, request)
	if err != nil {
		return answer{}, err
	}
	return m.heed(ctx, a)
}

// heed first learns the changes of membership that a response announces, since
// they say whose signatures count. It turns a refusal into an error.
func (m *member) heed(ctx context.Context, a answer) (answer, error) {
	err := m.directory.follow(ctx, m, a.GetRosterVersion())
	if r := a.GetRefusal(); r != nil {
		err = refusalError{r}
	}
	if err != nil {
		return answer{}, err
	}
	return a, nil
}

func (m *member) exchange(ctx context.Context, request *wire.ClientRequest) (answer, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	envelope, err := wire.Seal(request, nil)
	if err != nil {
		return answer{}, err
	}
	stream, err := m.open(ctx)
	if err != nil {
		return answer{}, err
	}
	if _, err := envelope.WriteTo(stream); err != nil {
		return answer{}, err
	}
	in := bufio.NewReader(stream)
	for {
		a, err := m.receive(in)
		if err != nil || a.GetAnswer() != nil {
			return a, err
		}
	}
}

// receive reads a response, which may be a heartbeat.
func (m *member) receive(r io.Reader) (answer, error) {
	a, err := decodeAnswer(r)
	if err != nil {
		return answer{}, err
	}
	m.mu.Lock()
	m.asked = time.Time{}
	if !errors.Is(m.fault, errFalse) {
		m.fault = nil
	}
	m.mu.Unlock()
	return a, nil
}

func decodeAnswer(r io.Reader) (answer, error) {
	envelope, err := wire.Read(r, wire.MaxResponseHeader, wire.MaxResponseBody)
	if errors.Is(err, wire.ErrTooLarge) {
		return answer{}, falseAnswer(err)
	} else if err != nil {
		return answer{}, err
	}
	response := new(wire.ClientResponse)
	if err := proto.Unmarshal(envelope.Header, response); err != nil {
		return answer{}, falseAnswer(err)
	}
	return answer{response, envelope.Body}, nil
}

func (m *member) ask() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.asked.IsZero() {
		m.asked = time.Now()
	}
}

// blame records a failure, and has the member avoided for a while.
func (m *member) blame(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fault = err
	now := time.Now()
	if errors.Is(err, errFalse) {
		m.shun = longestShun
	} else if now.After(m.shunned.Add(longestShun)) {
		m.shun = firstShun
	} else if now.After(m.shunned) {
		m.shun = min(2*m.shun, longestShun)
	}
	m.shunned = now.Add(m.shun)
}

// pardon records good service.
func (m *member) pardon() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !errors.Is(m.fault, errFalse) {
		m.shun, m.shunned = 0, time.Time{}
	}
}

func (m *member) avoided() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return time.Now().Before(m.shunned)
}

// trouble says what is wrong with the member, if anything is.
func (m *member) trouble() (unreachable bool, detail string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, refused := errors.AsType[refusalError](m.fault)
	switch {
	case m.fault != nil && !refused && !errors.Is(m.fault, errFalse) && !errors.Is(m.fault, errSlow):
		return true, describe(m.fault)
	case !m.asked.IsZero() && time.Since(m.asked) > 2*wire.Heartbeat:
		return true, "no answer"
	case m.fault != nil:
		return false, describe(m.fault)
	}
	return false, ""
}

// errSlow blames a member that may well be reachable.
var errSlow = errors.New("no answer in time")

// describe puts a failure in a few words.
func describe(err error) string {
	if errors.Is(err, context.DeadlineExceeded) {
		return errSlow.Error()
	}
	return printable(err.Error())
}
