package vpcd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"testing/iotest"

	"vcard/internal/must"
)

// echoCard answers a command with the same bytes, and notes what is done to it.
type echoCard struct {
	mu    sync.Mutex
	calls []string
}

func (c *echoCard) note(call string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.calls = append(c.calls, call)
}

func (c *echoCard) history() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return strings.Join(c.calls, " ")
}

func (c *echoCard) ATR() []byte { c.note("atr"); return []byte{0x3B, 0x00} }
func (c *echoCard) Reset()      { c.note("reset") }

func (c *echoCard) Transmit(command []byte) []byte {
	c.note(fmt.Sprintf("apdu:%X", command))
	return bytes.Clone(command)
}

func TestSession(t *testing.T) {
	for _, test := range []struct{ name, in, out, calls string }{
		{"a poll ends no login", "000104 000104", "00023B00 00023B00", "atr atr"},
		{"power events get no answer", "000100 000101 000102", "", "reset reset reset"},
		{"command", "0004 00A40000", "0004 00A40000", "apdu:00A40000"},
		{"command of one byte", "0001 A4", "0001 A4", "apdu:A4"},
		{"empty command", "0000", "0000", "apdu:"},
		{"half a frame is no command", "000104 0005 0020", "00023B00", "atr"},
		{"inserted once powered", "000104 000101 000104 000104", strings.Repeat("00023B00", 3), "atr reset atr inserted atr"},
		{"inserted without power", strings.Repeat("000104", 5), strings.Repeat("00023B00", 5), "atr atr atr atr atr inserted"},
	} {
		for delivery, wrap := range map[string]func(io.Reader) io.Reader{
			"at once": func(r io.Reader) io.Reader { return r }, "bytewise": iotest.OneByteReader,
		} {
			t.Run(test.name+"/"+delivery, func(t *testing.T) {
				var card echoCard
				var out bytes.Buffer
				s := session{card: &card, onInserted: func() { card.note("inserted") }}
				err := s.run(t.Context(), wrap(bytes.NewReader(must.Hex(t, test.in))), &out)
				if !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
					t.Errorf("ended with %v", err)
				}
				if !bytes.Equal(out.Bytes(), must.Hex(t, test.out)) {
					t.Errorf("sent %X, want %s", out.Bytes(), test.out)
				}
				if want := "reset " + test.calls + " reset"; card.history() != want {
					t.Errorf("card saw %q, want %q", card.history(), want)
				}
			})
		}
	}
}

// keepingCard holds on to the slices that it has seen.
type keepingCard struct {
	echoCard
	command, response []byte
}

func (c *keepingCard) Transmit(command []byte) []byte {
	c.command, c.response = command, []byte("plaintext")
	return c.response
}

func TestCommandsAndResponsesAreWiped(t *testing.T) {
	var card keepingCard
	var out bytes.Buffer
	_ = (&session{card: &card}).run(t.Context(), strings.NewReader("\x00\x06123456"), &out)
	if out.String() != "\x00\x09plaintext" {
		t.Errorf("sent %q", out.String())
	}
	if !bytes.Equal(card.command, make([]byte, 6)) || !bytes.Equal(card.response, make([]byte, 9)) {
		t.Errorf("left %q and %q in memory", card.command, card.response)
	}
}

func TestRemovedCardDoesNotAnswer(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	var out bytes.Buffer
	err := (&session{card: new(echoCard)}).run(ctx, bytes.NewReader(must.Hex(t, "000104")), &out)
	if !errors.Is(err, context.Canceled) || out.Len() > 0 {
		t.Errorf("sent %X and ended with %v", out.Bytes(), err)
	}
}

func TestOversizedResponseIsNotCutShort(t *testing.T) {
	var out bytes.Buffer
	if err := writeFrame(&out, make([]byte, 1<<16)); err == nil || out.Len() > 0 {
		t.Errorf("sent %d bytes, with error %v", out.Len(), err)
	}
}

// FuzzSession checks that each whole frame but a power event gets exactly one answer, which the reader waits for.
func FuzzSession(f *testing.F) {
	f.Add(must.Hex(f, "000104 000101 000104 0004 00A40000 000100"))
	f.Add(must.Hex(f, "0000 0001FF FFFF00"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		var want []byte
		for rest := stream; len(rest) >= 2; {
			size := 2 + int(rest[0])<<8 + int(rest[1])
			if size > len(rest) {
				break
			}
			if size == 3 && rest[2] == sendATR {
				want = append(want, 0, 2, 0x3B, 0)
			} else if size != 3 || rest[2] > reset {
				want = append(want, rest[:size]...)
			}
			rest = rest[size:]
		}
		var out bytes.Buffer
		_ = (&session{card: new(echoCard), onInserted: func() {}}).run(t.Context(), bytes.NewReader(stream), &out)
		if !bytes.Equal(out.Bytes(), want) {
			t.Errorf("sent %X, want %X", out.Bytes(), want)
		}
	})
}
