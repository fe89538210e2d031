// Package apdu encodes the messages of ISO/IEC 7816-4: commands, responses, status words and BER-TLV
// data objects, and the chaining of long commands and responses. It does no I/O.
package apdu

import (
	"encoding/binary"
	"fmt"
)

const (
	headerLength = 4
	// The largest Ne of each form. Both are sent as zero.
	maxShortNe    = 256
	maxExtendedNe = 65536
	maxShortLc    = 255
	maxExtendedLc = 65535
)

// Command is a command APDU.
type Command struct {
	CLA, INS, P1, P2 byte
	Data             []byte
	// Ne is the most bytes that the response may have, and 0 for a command without an Le field.
	Ne int
	// Extended says that the length fields have the extended form. Bytes also uses it whenever it must.
	Extended bool
}

// ParseCommand reads a command of any of the four cases, short or extended. Data points into raw.
// Its errors wrap WrongLength.
func ParseCommand(raw []byte) (Command, error) {
	if len(raw) < headerLength {
		return Command{}, fmt.Errorf("%w: a command of %d bytes has no header", WrongLength, len(raw))
	}
	command := Command{CLA: raw[0], INS: raw[1], P1: raw[2], P2: raw[3]}
	body := raw[headerLength:]
	if len(body) == 0 {
		return command, nil
	}
	width := 1
	if len(body) >= 3 && body[0] == 0 {
		command.Extended, width, body = true, 2, body[1:]
	}
	if len(body) > width {
		lc := lengthField(body[:width])
		body = body[width:]
		if lc == 0 || (len(body) != lc && len(body) != lc+width) {
			return Command{}, fmt.Errorf("%w: Lc is %d and %d bytes follow it", WrongLength, lc, len(body))
		}
		command.Data, body = body[:lc:lc], body[lc:]
	}
	if len(body) > 0 {
		if command.Ne = lengthField(body); command.Ne == 0 {
			command.Ne = command.maxNe()
		}
	}
	return command, nil
}

func lengthField(field []byte) int {
	if len(field) == 1 {
		return int(field[0])
	}
	return int(binary.BigEndian.Uint16(field))
}

func (c Command) maxNe() int {
	if c.Extended {
		return maxExtendedNe
	}
	return maxShortNe
}

// WantsAll reports an Le field of zeros, which asks for as many bytes as there are and not for a number of them.
func (c Command) WantsAll() bool { return c.Ne == c.maxNe() }

// Header returns CLA, INS, P1 and P2.
func (c Command) Header() [4]byte { return [4]byte{c.CLA, c.INS, c.P1, c.P2} }

// Bytes encodes the command. It fails if Data or Ne is beyond what the extended form can say.
func (c Command) Bytes() ([]byte, error) {
	if len(c.Data) > maxExtendedLc || c.Ne < 0 || c.Ne > maxExtendedNe {
		return nil, fmt.Errorf("%w: no APDU holds %d bytes and asks for %d", WrongLength, len(c.Data), c.Ne)
	}
	raw := []byte{c.CLA, c.INS, c.P1, c.P2}
	extended := c.Extended || len(c.Data) > maxShortLc || c.Ne > maxShortNe
	if extended && (len(c.Data) > 0 || c.Ne > 0) {
		raw = append(raw, 0)
	}
	appendLength := func(n int) {
		if extended {
			raw = append(raw, byte(n>>8))
		}
		raw = append(raw, byte(n))
	}
	if len(c.Data) > 0 {
		appendLength(len(c.Data))
		raw = append(raw, c.Data...)
	}
	if c.Ne > 0 {
		appendLength(c.Ne)
	}
	return raw, nil
}

// Response is a response APDU.
type Response struct {
	Data   []byte
	Status Status
}

// ParseResponse splits a response into its data, which points into raw, and its status word.
func ParseResponse(raw []byte) (Response, error) {
	end := len(raw) - 2
	if end < 0 {
		return Response{}, fmt.Errorf("a response of %d bytes has no status word", len(raw))
	}
	return Response{Data: raw[:end:end], Status: Status(binary.BigEndian.Uint16(raw[end:]))}, nil
}

// Bytes encodes the response into a new slice.
func (r Response) Bytes() []byte {
	raw := append(make([]byte, 0, len(r.Data)+2), r.Data...)
	return binary.BigEndian.AppendUint16(raw, uint16(r.Status))
}
