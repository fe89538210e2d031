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
	"net"

	"golang.org/x/sys/unix"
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

// quickAckReader acknowledges at once what it reads. vpcd 3.3 sends a frame's length and body
// separately, and holds the body back until the length is acknowledged, which Linux delays by 40 ms.
type quickAckReader struct {
	conn *net.TCPConn
}

func (r quickAckReader) Read(p []byte) (int, error) {
	raw, err := r.conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	// The kernel drops the option as it pleases. Failing to set it costs only time.
	_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_QUICKACK, 1) })
	return r.conn.Read(p)
}

func withQuickAck(conn net.Conn) io.Reader {
	if tcp, ok := conn.(*net.TCPConn); ok {
		return quickAckReader{tcp}
	}
	return conn
}
