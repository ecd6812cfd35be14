package driver_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/driver"
	"github.com/pawl-bft/pawl/driver/drivertest"
	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/soft"
)

// script does what it is told to, and outputs what it is given.
type script struct {
	next        machine.Effects[string]
	err         error
	certificate wormhole.Certificate
}

func (s *script) Receive(from int, message []byte) error {
	s.next.Outputs = append(s.next.Outputs, fmt.Sprintf("%d: %.8s", from, message))
	return nil
}

func (s *script) Certified(cert wormhole.Certificate) {
	s.certificate, s.next.Outputs = cert, append(s.next.Outputs, "certified")
}

func (s *script) Step(time.Time) (e machine.Effects[string], _ error) {
	e, s.next = s.next, e
	return e, s.err
}

func sending(sends ...machine.Send) *script {
	return &script{next: machine.Effects[string]{Sends: sends}}
}

// breakEvery forwards to a party's address, and ends each connection after so many
// bytes. It returns its own address.
func breakEvery(t *testing.T, bytes int64, address string, breaks *atomic.Int32) string {
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	forward := func(in net.Conn) {
		defer in.Close()
		out, err := net.Dial("tcp4", "127.0.0.1:"+address[strings.LastIndex(address, "/")+1:])
		if err != nil {
			return
		}
		defer out.Close()
		go func() {
			_, _ = io.Copy(in, out)
			_ = in.Close()
		}()
		if _, err := io.CopyN(out, in, bytes); err == nil {
			breaks.Add(1)
		}
	}
	go func() {
		for in, err := listener.Accept(); err == nil; in, err = listener.Accept() {
			go forward(in)
		}
	}()
	return listener.Addr().String()
}

func TestMessagesOutliveTheirConnections(t *testing.T) {
	const messages = 3000
	options := drivertest.Options(t, 2)
	var breaks atomic.Int32
	parties := options[0].Parties
	options[1].Listen = parties[1].Addresses
	parties[0].Addresses, parties[1].Addresses = nil, []string{breakEvery(t, 1<<20, parties[1].Addresses[0], &breaks)}
	var sends []machine.Send
	for i := range messages {
		sends = append(sends, machine.Send{To: 2, Message: fmt.Appendf(nil, "%08d%1000s", i, "")})
	}
	drivertest.Start(t, options[0], sending(sends...))
	d := drivertest.Start(t, options[1], sending())
	for i := range messages {
		if got, want := drivertest.Next(t, d), fmt.Sprintf("1: %08d", i); got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
	if breaks.Load() < 2 {
		t.Errorf("only %d connections broke", breaks.Load())
	}
}

func TestRestartedSenderIsHeard(t *testing.T) {
	options := drivertest.Options(t, 2)
	d := drivertest.Start(t, options[1], sending(machine.Send{To: 2, Message: []byte("itself")}))
	if got := drivertest.Next(t, d); got != "2: itself" {
		t.Errorf("got %q", got)
	}
	for _, text := range []string{"first   ", "second  "} {
		largest := append([]byte(text), make([]byte, machine.MaxMessage-len(text))...)
		sender := drivertest.Start(t, options[0], sending(machine.Send{To: 2, Message: largest}))
		if got := drivertest.Next(t, d); got != "1: "+text {
			t.Errorf("got %q, want %q", got, text)
		}
		if err := sender.Close(); err != nil {
			t.Fatal(err)
		}
		if _, err := sender.Next(t.Context()); !errors.Is(err, driver.ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	}
}

func TestDraftIsStoredAndThenCertified(t *testing.T) {
	dir := t.TempDir()
	identity, err := soft.Provision(dir, true)
	if err != nil {
		t.Fatal(err)
	}
	hole, err := soft.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = hole.Close() })
	draft := &machine.Draft{Record: []byte("record"), After: identity.Origin(), Digest: wormhole.Digest{1}}
	o, stored := drivertest.Options(t, 1)[0], ""
	o.Wormhole, o.Store = hole, func(record []byte) error {
		if mark, err := hole.Mark(t.Context()); err != nil || mark != draft.After {
			t.Errorf("the wormhole moved before the draft was stored: %v", err)
		}
		stored = string(record)
		return nil
	}
	s := &script{next: machine.Effects[string]{Draft: draft}}
	drivertest.Next(t, drivertest.Start(t, o, s))
	if err := identity.Verify(draft.Digest, s.certificate); err != nil || stored != "record" {
		t.Errorf("stored %q, and the certificate gives %v", stored, err)
	}
}

func TestFailureNamesItsCause(t *testing.T) {
	o := drivertest.Options(t, 1)[0]
	for want, s := range map[string]*script{
		"out of ink":         {err: errors.New("out of ink")},
		"list it in Parties": sending(machine.Send{To: 9}),
		"in one message":     sending(machine.Send{To: 1, Message: make([]byte, machine.MaxMessage+1)}),
		"set Wormhole":       {next: machine.Effects[string]{Draft: &machine.Draft{}}},
	} {
		d, err := driver.Start(t.Context(), o, s)
		if err != nil {
			t.Fatal(err)
		}
		_, err = d.Next(t.Context())
		for _, err := range []error{err, d.Close()} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	}
}

func TestBadOptionsNameTheFix(t *testing.T) {
	good := drivertest.Options(t, 2)[0]
	for want, spoil := range map[string]func(*driver.Options){
		"set Protocol":      func(o *driver.Options) { o.Protocol = "" },
		"set Key":           func(o *driver.Options) { o.Key = nil },
		"list this party":   func(o *driver.Options) { o.Parties = o.Parties[1:] },
		"give each its own": func(o *driver.Options) { o.Parties[1].Key = o.Parties[0].Key },
		"party 2: ":         func(o *driver.Options) { o.Parties[1].Addresses = []string{"/nonsense"} },
	} {
		o := good
		o.Parties = slices.Clone(o.Parties)
		spoil(&o)
		if _, err := driver.Start(t.Context(), o, sending()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestImportsPointOneWay(t *testing.T) {
	const module = "github.com/pawl-bft/pawl/"
	for pattern, banned := range map[string][]string{
		"node":           {module + "consensus/pbft", module + "translate/", module + "driver", module + "machine"},
		"consensus/pbft": {"github.com/libp2p/"},
		"translate/bg":   {"github.com/libp2p/"},
	} {
		out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", module+pattern).CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		for _, prefix := range banned {
			if strings.Contains(string(out), "\n"+prefix) {
				t.Errorf("%s imports %s", pattern, prefix)
			}
		}
	}
}
