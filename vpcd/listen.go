package vpcd

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/user"
	"slices"
	"strconv"
	"time"
)

const (
	// handoverLimit is how long a new connection may wait for the next call of Accept.
	handoverLimit = lastRetry - acceptLimit + 100*time.Millisecond
	// acceptLimit is two of pcscd's polls, at each of which vpcd tries to connect.
	acceptLimit = 800 * time.Millisecond
)

// Listener waits for a vpcd that runs in reversed mode and connects to the card.
// It takes one connection at a time, and only from root, pcscd's user or our own.
type Listener struct {
	socket  *net.TCPListener
	trusted []int
	refused func(error)
	conns   chan net.Conn
}

// Listen listens on a loopback address. It calls refused with the reason for each peer that it turns away.
func Listen(address string, refused func(error)) (*Listener, error) {
	trusted := []int{0, os.Geteuid()}
	if daemon, err := user.Lookup("pcscd"); err == nil {
		if uid, err := strconv.Atoi(daemon.Uid); err == nil {
			trusted = append(trusted, uid)
		}
	}
	return listen(address, trusted, refused)
}

func listen(address string, trusted []int, refused func(error)) (*Listener, error) {
	local, err := loopbackAddress(address)
	if err != nil {
		return nil, err
	}
	socket, err := net.ListenTCP("tcp", local)
	if err != nil {
		return nil, err
	}
	l := &Listener{socket: socket, trusted: trusted, refused: refused, conns: make(chan net.Conn)}
	go l.screen()
	return l, nil
}

func loopbackAddress(address string) (*net.TCPAddr, error) {
	local, err := net.ResolveTCPAddr("tcp", address)
	if err == nil && !local.IP.IsLoopback() {
		return nil, fmt.Errorf("%q is not a loopback address, and PINs cross this connection in the clear", address)
	}
	return local, err
}

// Close stops listening.
func (l *Listener) Close() error { return l.socket.Close() }

// Accept is a Connector.
func (l *Listener) Accept(ctx context.Context) (net.Conn, error) {
	select {
	case conn, ok := <-l.conns:
		if !ok {
			return nil, net.ErrClosed
		}
		return conn, nil
	case <-time.After(acceptLimit):
		return nil, fmt.Errorf("no reader has connected to %s", l.socket.Addr())
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// screen leaves no connection in the backlog, where vpcd would wait for an ATR and hold up pcscd.
func (l *Listener) screen() {
	defer close(l.conns)
	for {
		conn, err := l.socket.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(lastRetry)
			continue
		}
		if err := l.checkPeer(conn); err != nil {
			l.refused(err)
			_ = conn.Close()
			continue
		}
		select {
		case l.conns <- conn:
		case <-time.After(handoverLimit):
			_ = conn.Close()
		}
	}
}

func (l *Listener) checkPeer(conn *net.TCPConn) error {
	uid, err := peerUID(conn)
	if err != nil {
		return fmt.Errorf("refused a connection from %s: %w", conn.RemoteAddr(), err)
	}
	if !slices.Contains(l.trusted, uid) {
		return fmt.Errorf("refused a connection from user %d, who is not root, pcscd or the card's own", uid)
	}
	return nil
}
