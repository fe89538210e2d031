package vpcd

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"vcard/internal/must"
)

func socketPair(t *testing.T) (ours, theirs *net.TCPConn) {
	listener := loopback(t)
	dialled, err := net.Dial("tcp", listener.Addr().String())
	must.Succeed(t, err)
	accepted, err := listener.Accept()
	must.Succeed(t, err)
	t.Cleanup(func() { _, _ = dialled.Close(), accepted.Close() })
	return dialled.(*net.TCPConn), accepted.(*net.TCPConn)
}

func TestSocketCarriesMoreThanItsBuffersHold(t *testing.T) {
	ours, theirs := socketPair(t)
	must.Succeed(t, ours.SetWriteBuffer(1<<16))
	sent := make([]byte, 8<<20)
	_, _ = rand.Read(sent)
	written := make(chan error, 1)
	go func() {
		_, err := tuned(ours).Write(sent)
		written <- errors.Join(err, ours.CloseWrite())
	}()
	received, err := io.ReadAll(tuned(theirs))
	must.Succeed(t, errors.Join(err, <-written))
	if !bytes.Equal(received, sent) {
		t.Errorf("got %d bytes that differ from the %d sent", len(received), len(sent))
	}
}

func TestSocketReportsDeadlinesAndResets(t *testing.T) {
	ours, theirs := socketPair(t)
	stream, buffer := tuned(ours), make([]byte, 1)
	must.Succeed(t, ours.SetDeadline(time.Now().Add(10*time.Millisecond)))
	if _, err := stream.Read(buffer); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("reading past the deadline: %v", err)
	}
	must.Succeed(t, errors.Join(ours.SetDeadline(time.Time{}), theirs.SetLinger(0), theirs.Close()))
	if _, err := stream.Read(buffer); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("reading after a reset: %v", err)
	}
	if _, err := stream.Write(buffer); !errors.Is(err, syscall.EPIPE) {
		t.Errorf("writing after a reset: %v", err)
	}
}
