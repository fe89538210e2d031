package vpcd

import (
	"context"
	"errors"
	"io"
	"net"
	"syscall"
	"time"
)

// DefaultAddress is the first slot of a stock vpcd. The second is on the next port.
const DefaultAddress = "127.0.0.1:35963"

const (
	firstRetry = 20 * time.Millisecond
	lastRetry  = time.Second
	// After this many refusals in a row, which take 10 seconds, pcscd is off and not just starting. Each try wakes the machine.
	refusalsUntilSlow = 15
	slowRetry         = 3 * time.Second
	// pcscd looks for the card every 400 ms. One that is back sooner may never be missed.
	shortestAbsence = 500 * time.Millisecond
	// afterNotice covers the poll that follows a failed attempt to power the card down.
	afterNotice = 100 * time.Millisecond
	noticeLimit = 2 * time.Second
)

// Connector makes one attempt to get a connection to the reader.
type Connector func(context.Context) (net.Conn, error)

// Dial connects to a reader that listens on a TCP address.
func Dial(address string) Connector {
	dialer := net.Dialer{Timeout: 5 * time.Second}
	return func(ctx context.Context) (net.Conn, error) { return dialer.DialContext(ctx, "tcp", address) }
}

// State is how far a card has got into the reader.
type State int

// The states.
const (
	// Disconnected means that the reader cannot be reached, or has hung up.
	Disconnected State = iota
	// Connected means that the reader has yet to take the card.
	Connected
	// Inserted means that applications can see the card.
	Inserted
)

// Reader is one slot of a vpcd.
type Reader struct {
	connect Connector
	report  func(State, error)
	// emptyUntil is when pcscd is sure to have missed the last card.
	emptyUntil time.Time
}

// NewReader returns a slot that is reached through connect. Insert calls report with the outcome
// of each attempt and at each change of state, and gives the cause of Disconnected.
func NewReader(connect Connector, report func(State, error)) *Reader {
	return &Reader{connect: connect, report: report}
}

// Insert keeps a card in the reader until ctx ends, and reconnects as often as it takes.
// It returns when the reader has noticed that the card is gone. Calls must not overlap.
func (r *Reader) Insert(ctx context.Context, card Card) {
	pause, retry, refusals := time.Until(r.emptyUntil), firstRetry, 0
	for sleep(ctx, pause) {
		began := time.Now()
		conn, err := r.connect(ctx)
		if err == nil {
			r.report(Connected, nil)
			err = r.serve(ctx, conn, &session{card: card, onInserted: func() {
				retry = firstRetry
				r.report(Inserted, nil)
			}})
		}
		if ctx.Err() != nil {
			return
		}
		r.report(Disconnected, err)
		pause, retry = retry-time.Since(began), min(2*retry, lastRetry)
		if !errors.Is(err, syscall.ECONNREFUSED) {
			refusals = 0
		} else if refusals++; refusals >= refusalsUntilSlow {
			pause = slowRetry
		}
	}
}

func (r *Reader) serve(ctx context.Context, conn net.Conn, s *session) error {
	defer func() { _ = conn.Close() }()
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = conn.SetDeadline(time.Now())
		close(interrupted)
	})
	stream := tuned(conn)
	err := s.run(ctx, stream, stream)
	if !stop() && s.polls > 0 {
		<-interrupted
		r.withdraw(conn)
	}
	return err
}

// withdraw hangs up our half of the connection, and waits for the reader to hang up its own.
func (r *Reader) withdraw(conn net.Conn) {
	left := time.Now()
	if half, ok := conn.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = conn.SetDeadline(left.Add(noticeLimit))
		_, _ = io.Copy(io.Discard, tuned(conn))
	}
	r.emptyUntil = left.Add(max(shortestAbsence, time.Since(left)+afterNotice))
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
