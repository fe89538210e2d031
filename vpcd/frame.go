// Package vpcd puts a card into vsmartcard's virtual reader, which pcscd loads as a driver.
//
// The reader and the card exchange frames over TCP: a 2-byte length, then a body.
// A 1-byte body from the reader is a control code, and any other is a command APDU.
package vpcd

import (
	"encoding/binary"
	"fmt"
	"io"
	"math"
)

// The control codes. Only sendATR is answered.
const (
	powerOff = 0
	powerOn  = 1
	reset    = 2
	sendATR  = 4
)

func readFrame(r io.Reader) ([]byte, error) {
	var length [2]byte
	if _, err := io.ReadFull(r, length[:]); err != nil {
		return nil, err
	}
	body := make([]byte, binary.BigEndian.Uint16(length[:]))
	if _, err := io.ReadFull(r, body); err != nil {
		clear(body)
		return nil, fmt.Errorf("reading a frame of %d bytes: %w", len(body), err)
	}
	return body, nil
}

// writeFrame writes once, so that no half of a frame waits for an acknowledgement.
func writeFrame(w io.Writer, body []byte) error {
	if len(body) > math.MaxUint16 {
		return fmt.Errorf("a response of %d bytes does not fit a frame", len(body))
	}
	frame := binary.BigEndian.AppendUint16(make([]byte, 0, 2+len(body)), uint16(len(body)))
	frame = append(frame, body...)
	defer clear(frame)
	_, err := w.Write(frame)
	return err
}
