package main

import (
	"io"
	"net"
	"os"
	"testing"
)

func TestTrafficIsCountedForTheProcess(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	const connections, size = 2, 1000
	for range connections {
		near, err := net.Dial("tcp", listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer near.Close()
		far, err := listener.Accept()
		if err != nil {
			t.Fatal(err)
		}
		defer far.Close()
		if _, err := near.Write(make([]byte, size)); err != nil {
			t.Fatal(err)
		}
		if _, err := io.CopyN(io.Discard, far, size); err != nil {
			t.Fatal(err)
		}
	}
	all, err := trafficByProcess(t.Context())
	if got := all[os.Getpid()].received; err != nil || got != connections*size {
		t.Fatalf("received %d bytes: %v", got, err)
	}
}
