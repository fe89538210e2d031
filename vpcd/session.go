package vpcd

import (
	"context"
	"io"
)

// Card is what sits in the reader. Its methods are called one at a time.
type Card interface {
	// ATR is also the reader's poll for presence, so it must not end a login.
	ATR() []byte
	// Reset is called when power comes or goes, on a reset, and when a connection begins or ends.
	Reset()
	// Transmit answers a command. Both slices are wiped once the answer has been sent.
	Transmit(command []byte) (response []byte)
}

// pollsWithoutPower is how many polls show that a reader has the card although it never powered it up.
const pollsWithoutPower = 5

// session is the card's side of one connection.
type session struct {
	card       Card
	onInserted func()

	polls    int
	powered  bool
	inserted bool
}

// run answers frames until the stream fails or ctx ends.
func (s *session) run(ctx context.Context, in io.Reader, out io.Writer) error {
	s.card.Reset()
	defer s.card.Reset()
	for {
		frame, err := readFrame(in)
		if err != nil {
			return err
		}
		err = s.handle(ctx, frame, out)
		clear(frame)
		if err != nil {
			return err
		}
	}
}

func (s *session) handle(ctx context.Context, frame []byte, out io.Writer) error {
	if len(frame) != 1 {
		return s.transmit(ctx, frame, out)
	}
	switch frame[0] {
	case powerOff, powerOn, reset:
		s.powered = frame[0] != powerOff
		s.card.Reset()
		return nil
	case sendATR:
		s.polls++
		if err := answer(ctx, out, s.card.ATR()); err != nil {
			return err
		}
		if !s.inserted && (s.powered || s.polls >= pollsWithoutPower) {
			s.inserted = true
			s.onInserted()
		}
		return nil
	}
	// vpcd passes on an application's 1-byte APDU as it is, and would wait for ever for the answer.
	return s.transmit(ctx, frame, out)
}

func (s *session) transmit(ctx context.Context, command []byte, out io.Writer) error {
	response := s.card.Transmit(command)
	defer clear(response)
	return answer(ctx, out, response)
}

// answer sends nothing for a card that was taken out while it worked.
func answer(ctx context.Context, out io.Writer, response []byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return writeFrame(out, response)
}
