package service

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/pawl-bft/pawl/wormhole"
)

const (
	writeTimeout = 10 * time.Second
	// handover is how long a new client waits for the last one to be seen off.
	handover = time.Second
	// maxClients bounds the connections, of which all but one are waiting.
	maxClients = 16
)

// Listen makes a socket at path that only this user can reach and, if group is
// not negative, that group. It replaces a socket that a dead server left.
func Listen(path string, group int) (net.Listener, error) {
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("%q exists and is not a socket; choose another path", path)
		}
		conn, err := net.DialTimeout("unix", path, writeTimeout)
		if err == nil {
			_ = conn.Close()
		}
		if !errors.Is(err, syscall.ECONNREFUSED) {
			return nil, fmt.Errorf("another program listens on %q; stop it, or choose another path", path)
		}
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	// The socket is born in a private folder, so that nobody can connect before
	// its permissions are set.
	private, err := os.MkdirTemp(filepath.Dir(path), ".")
	if err != nil {
		return nil, fmt.Errorf("make the socket %q: %w", path, err)
	}
	defer func() { _ = os.RemoveAll(private) }()
	born := filepath.Join(private, "s")
	if max(len(born), len(path)) >= len(syscall.RawSockaddrUnix{}.Path) {
		return nil, fmt.Errorf("%q is too long for a socket; choose a shorter path", path)
	}
	l, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: born})
	if err != nil {
		return nil, err
	}
	l.SetUnlinkOnClose(false)
	if err := publish(born, path, group); err != nil {
		return nil, errors.Join(fmt.Errorf("make the socket %q: %w", path, err), l.Close())
	}
	return listener{l, path}, nil
}

func publish(born, path string, group int) error {
	mode := fs.FileMode(0o600)
	if group >= 0 {
		mode = 0o660
		if err := os.Chown(born, -1, group); err != nil {
			return err
		}
	}
	if err := os.Chmod(born, mode); err != nil {
		return err
	}
	return os.Link(born, path)
}

type listener struct {
	net.Listener
	path string
}

func (l listener) Close() error {
	if err := l.Listener.Close(); err != nil {
		return err
	}
	return os.Remove(l.path)
}

// Serve offers w to one client at a time, until ctx ends. It closes l, and leaves
// w open. The description is handed to each client as it is.
func Serve(ctx context.Context, l net.Listener, w wormhole.Wormhole, description []byte) error {
	var clients sync.WaitGroup
	defer clients.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	clients.Go(func() {
		<-ctx.Done()
		_ = l.Close()
	})
	if len(description) > maxBody {
		return fmt.Errorf("the wormhole's description has %d bytes, and at most %d fit", len(description), maxBody)
	}
	s := &server{wormhole: w, description: description, turn: make(chan struct{}, 1)}
	slots := make(chan struct{}, maxClients)
	for {
		slots <- struct{}{}
		conn, err := l.Accept()
		if err != nil {
			if ctx.Err() != nil {
				return nil
			}
			return err
		}
		clients.Go(func() {
			s.attend(ctx, conn)
			_ = conn.Close()
			<-slots
		})
	}
}

type server struct {
	wormhole    wormhole.Wormhole
	description []byte
	// turn is held by the client being served, and guards what follows.
	turn chan struct{}
	// Without a journal a signature cannot be repeated, so the latest is kept for
	// a client that died before it could store it.
	lastRequest, lastCertificate []byte
}

func (s *server) attend(ctx context.Context, conn net.Conn) {
	reply := func(m message) bool {
		return conn.SetWriteDeadline(time.Now().Add(writeTimeout)) == nil && m.write(conn) == nil
	}
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-time.After(handover):
		reply(failure(fmt.Errorf("%w: the service has a client already; stop that node first", wormhole.ErrBusy)))
		return
	case <-ctx.Done():
		return
	}
	// Only reading stops, so that a certificate under way still gets out.
	defer context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Unix(1, 0)) })()
	in := bufio.NewReader(conn)
	for response := (message{success, s.description}); reply(response); {
		request, err := readMessage(in)
		if err != nil {
			return
		}
		body, err := s.answer(ctx, request)
		if response = (message{success, body}); err != nil {
			response = failure(err)
		}
	}
}

func (s *server) answer(ctx context.Context, request message) ([]byte, error) {
	switch {
	case request.kind == askMark && len(request.body) == 0:
		mark, err := s.wormhole.Mark(ctx)
		return appendMark(nil, mark), err
	case request.kind == askJump && len(request.body) == 0:
		return s.jump(ctx)
	case request.kind != askSign || len(request.body) != markSize+len(wormhole.Digest{}):
		return nil, fmt.Errorf("%s of type %d and %d bytes", unknownRequest, request.kind, len(request.body))
	case bytes.Equal(request.body, s.lastRequest):
		return s.lastCertificate, nil
	}
	cert, err := s.wormhole.Sign(ctx, parseMark([markSize]byte(request.body)), wormhole.Digest(request.body[markSize:]))
	if err != nil {
		return nil, err
	}
	encoded := cert.Bytes()
	if cert.Previous == (wormhole.Digest{}) {
		s.lastRequest, s.lastCertificate = request.body, encoded
	}
	return encoded, nil
}
