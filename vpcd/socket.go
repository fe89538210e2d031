package vpcd

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// socket is a TCP connection to the reader, tuned for a stream of small frames.
//
// Its system calls bypass Go's scheduler, which is safe because the socket never blocks. Each ordinary call in an
// idle process wakes the runtime's monitor thread, and that costs more than answering the reader's poll does.
type socket struct{ raw syscall.RawConn }

func tuned(conn net.Conn) io.ReadWriter {
	if tcp, ok := conn.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			return socket{raw}
		}
	}
	return conn
}

// Read acknowledges at once what it reads. vpcd 3.3 sends a frame's length and body separately,
// and holds the body back until the length is acknowledged, which Linux delays by 40 ms.
func (s socket) Read(p []byte) (n int, err error) {
	waited := s.raw.Read(func(fd uintptr) (done bool) {
		// The kernel drops the option as it pleases. Failing to set it costs only time.
		on := int32(1)
		_, _, _ = unix.RawSyscall6(unix.SYS_SETSOCKOPT, fd, unix.IPPROTO_TCP, unix.TCP_QUICKACK, uintptr(unsafe.Pointer(&on)), unsafe.Sizeof(on), 0)
		n, err = transfer(unix.SYS_READ, fd, p)
		return !errors.Is(err, unix.EAGAIN)
	})
	switch {
	case waited != nil:
		return 0, waited
	case n == 0 && len(p) > 0 && err == nil:
		return 0, io.EOF
	}
	return n, os.NewSyscallError("read", err)
}

func (s socket) Write(p []byte) (sent int, err error) {
	waited := s.raw.Write(func(fd uintptr) (done bool) {
		for err = nil; err == nil && sent < len(p); {
			var n int
			n, err = transfer(unix.SYS_WRITE, fd, p[sent:])
			sent += n
		}
		return !errors.Is(err, unix.EAGAIN)
	})
	if waited != nil {
		return sent, waited
	}
	return sent, os.NewSyscallError("write", err)
}

func transfer(call, fd uintptr, p []byte) (int, error) {
	n, _, errno := unix.RawSyscall(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
