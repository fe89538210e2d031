package vpcd

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"vcard/internal/must"
)

// insert keeps a card in a reader until remove is called or the test ends.
func insert(t *testing.T, reader *Reader, card Card) (remove func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { reader.Insert(ctx, card) })
	t.Cleanup(running.Wait)
	return func() {
		cancel()
		running.Wait()
	}
}

// poll asks for the ATR as vpcd does.
func poll(conn net.Conn) error {
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	if err := writeFrame(conn, []byte{sendATR}); err != nil {
		return err
	}
	_, err := readFrame(conn)
	return err
}

func loopback(t *testing.T) net.Listener {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must.Succeed(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

func TestCardOutlastsTheReader(t *testing.T) {
	t.Parallel()
	vpcd := loopback(t)
	attempts := 0
	connect := func(ctx context.Context) (net.Conn, error) {
		if attempts++; attempts <= 3 {
			return nil, errors.New("not started yet")
		}
		return Dial(vpcd.Addr().String())(ctx)
	}
	var card echoCard
	remove := insert(t, NewReader(connect, func(State, error) {}), &card)
	for range 3 {
		conn, err := vpcd.Accept()
		must.Succeed(t, err)
		must.Succeed(t, poll(conn))
		must.Succeed(t, conn.Close())
	}
	remove()
	if want := strings.Repeat("reset atr reset ", 3); !strings.HasPrefix(card.history()+" ", want) {
		t.Errorf("card saw %q, want a reset around each connection", card.history())
	}
}

func TestCardStaysOutLongEnoughToBeMissed(t *testing.T) {
	t.Parallel()
	vpcd := loopback(t)
	reader := NewReader(Dial(vpcd.Addr().String()), func(State, error) {})
	remove := insert(t, reader, new(echoCard))
	conn, err := vpcd.Accept()
	must.Succeed(t, err)
	must.Succeed(t, poll(conn))
	go func() {
		_, _ = io.Copy(io.Discard, conn)
		_ = conn.Close()
	}()
	removed := time.Now()
	remove()

	insert(t, reader, new(echoCard))
	again, err := vpcd.Accept()
	must.Succeed(t, err)
	if absence := time.Since(removed); absence < 400*time.Millisecond {
		t.Errorf("the card was back after %v, within one of pcscd's polls", absence)
	}
	must.Succeed(t, again.Close())
}

func TestListenTakesOneReaderAtATime(t *testing.T) {
	t.Parallel()
	listener, err := Listen("127.0.0.1:0", func(err error) { t.Error(err) })
	must.Succeed(t, err)
	defer func() { must.Succeed(t, listener.Close()) }()
	var card echoCard
	insert(t, NewReader(listener.Accept, func(State, error) {}), &card)

	// Like vpcd, this tries again when it is turned away.
	connect := func() net.Conn {
		for range 100 {
			conn, err := net.Dial("tcp", listener.socket.Addr().String())
			must.Succeed(t, err)
			if poll(conn) == nil {
				return conn
			}
			_ = conn.Close()
		}
		t.Fatal("never served")
		return nil
	}
	first := connect()
	second, err := net.Dial("tcp", listener.socket.Addr().String())
	must.Succeed(t, err)
	if err := poll(second); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a second reader got %v, want a hang-up", err)
	}
	must.Succeed(t, errors.Join(second.Close(), poll(first), first.Close()))
	third := connect()
	if want := "reset atr atr reset reset atr"; card.history() != want {
		t.Errorf("card saw %q, want %q", card.history(), want)
	}
	must.Succeed(t, third.Close())
}

func TestListenRefusesOtherUsers(t *testing.T) {
	t.Parallel()
	refusals := make(chan error, 1)
	listener, err := listen("127.0.0.1:0", []int{os.Geteuid() + 1}, func(err error) { refusals <- err })
	must.Succeed(t, err)
	defer func() { must.Succeed(t, listener.Close()) }()
	var card echoCard
	insert(t, NewReader(listener.Accept, func(State, error) {}), &card)
	conn, err := net.Dial("tcp", listener.socket.Addr().String())
	must.Succeed(t, err)
	defer func() { _ = conn.Close() }()
	if poll(conn) == nil || card.history() != "" {
		t.Fatalf("the card saw %q", card.history())
	}
	if refusal := <-refusals; !strings.Contains(refusal.Error(), "refused a connection from user") {
		t.Error(refusal)
	}
}

func TestOnlyLoopbackMayBeListenedOn(t *testing.T) {
	for address, allowed := range map[string]bool{
		"127.0.0.1:0": true, "[::1]:0": true, ":0": false, "0.0.0.0:0": false, "[::]:0": false, "192.0.2.1:0": false, "127.0.0.1": false,
	} {
		if _, err := loopbackAddress(address); (err == nil) != allowed {
			t.Errorf("%s: %v", address, err)
		}
	}
}

func TestClosedSocketIsNobodys(t *testing.T) {
	const table = `  sl  local_address rem_address   st tx_queue rx_queue tr tm->when retrnsmt   uid  timeout inode
   0: 0100007F:A001 0100007F:8C7B 01 00000000:00000000 00:00000000 00000000  1000        0 4711 1
   1: 0100007F:A002 0100007F:8C7B 05 00000000:00000000 03:00001000 00000000     0        0 0 3
   2: 0100007F:A003 0100007F:8C7B 01 00000000:00000000 00:00000000 00000000     0        0 0 1
`
	for local, want := range map[string]bool{"0100007F:A001": true, "0100007F:A002": false, "0100007F:A003": false, "0100007F:A004": false} {
		uid, found := socketOwner(strings.NewReader(table), local, "0100007F:8C7B")
		if found != want || (found && uid != 1000) {
			t.Errorf("%s: user %d, found %v", local, uid, found)
		}
	}
}

func FuzzSocketOwner(f *testing.F) {
	f.Add("0: A B 01 0:0 0:0 0 1000 0 4711")
	f.Fuzz(func(t *testing.T, table string) {
		if _, found := socketOwner(strings.NewReader(table), "A", "B"); found && !strings.Contains(table, "01") {
			t.Error("found a socket that is not established")
		}
	})
}
