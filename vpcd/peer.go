package vpcd

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
)

// peerUID finds the owner of the other end of a loopback connection. TCP has no SO_PEERCRED.
func peerUID(conn *net.TCPConn) (int, error) {
	peer := conn.RemoteAddr().(*net.TCPAddr).AddrPort()
	own := conn.LocalAddr().(*net.TCPAddr).AddrPort()
	for _, table := range []struct {
		path    string
		address func(netip.AddrPort) string
	}{
		{"/proc/net/tcp", func(a netip.AddrPort) string { return kernelAddress(a.Addr().Unmap().AsSlice(), a.Port()) }},
		{"/proc/net/tcp6", func(a netip.AddrPort) string { ip := a.Addr().As16(); return kernelAddress(ip[:], a.Port()) }},
	} {
		file, err := os.Open(table.path)
		if err != nil {
			continue
		}
		uid, found := socketOwner(file, table.address(peer), table.address(own))
		_ = file.Close()
		if found {
			return uid, nil
		}
	}
	return 0, errors.New("no process on this machine holds its other end")
}

// kernelAddress spells an address as the kernel's socket tables do.
func kernelAddress(ip []byte, port uint16) string {
	var text strings.Builder
	for ; len(ip) >= 4; ip = ip[4:] {
		fmt.Fprintf(&text, "%08X", binary.NativeEndian.Uint32(ip))
	}
	return fmt.Sprintf("%s:%04X", text.String(), port)
}

// socketOwner looks for an open socket. One that its process has closed is listed as root's, whoever made it.
func socketOwner(table io.Reader, local, remote string) (uid int, found bool) {
	const localColumn, remoteColumn, stateColumn, uidColumn, inodeColumn = 1, 2, 3, 7, 9
	const established = "01"
	for lines := bufio.NewScanner(table); lines.Scan(); {
		row := strings.Fields(lines.Text())
		if len(row) > inodeColumn && row[localColumn] == local && row[remoteColumn] == remote &&
			row[stateColumn] == established && row[inodeColumn] != "0" {
			uid, err := strconv.Atoi(row[uidColumn])
			return uid, err == nil
		}
	}
	return 0, false
}
