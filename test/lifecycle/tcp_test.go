package lifecycle_test

import (
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"testing"
	"time"

	"vcard/internal/must"
	"vcard/test/rig"
)

// The other tests reach vpcd inside its namespace. These play its part on a loopback port, in both directions.

func TestServeConnectsOverTCP(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.NoServe())
	reader, err := net.Listen("tcp", "127.0.0.1:0")
	must.Succeed(t, err)
	defer func() { must.Succeed(t, reader.Close()) }()
	startServe(t, r, "--connect", reader.Addr().String())
	for range 2 {
		conn, err := reader.Accept()
		must.Succeed(t, err)
		must.Succeed(t, logIn(conn))
	}
}

func TestServeListensOverTCP(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.NoServe())
	// The port stays ours on the usual loopback address, so that no other test is given it.
	reserved, err := net.Listen("tcp", "127.0.0.1:0")
	must.Succeed(t, err)
	defer func() { must.Succeed(t, reserved.Close()) }()
	address := fmt.Sprint("127.0.0.2:", reserved.Addr().(*net.TCPAddr).Port)
	startServe(t, r, "--listen", address)
	for range 2 {
		r.Await("a login on a new connection", func() bool {
			conn, err := net.Dial("tcp", address)
			return err == nil && logIn(conn) == nil
		})
	}
}

func startServe(t *testing.T, r *rig.Rig, flags ...string) {
	serve := r.Command("vcard", append([]string{"serve"}, flags...)...)
	must.Succeed(t, serve.Start())
	t.Cleanup(func() { _ = serve.Wait() })
}

// logIn checks that a connection starts logged out, and hangs up logged in.
func logIn(conn net.Conn) error {
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	for _, step := range [][2]string{{askLogin, "63C3"}, {verifyCommand(1, rig.PIN), "9000"}, {askLogin, "9000"}} {
		command, _ := hex.DecodeString(step[0])
		if _, err := conn.Write(append([]byte{0, byte(len(command))}, command...)); err != nil {
			return err
		}
		frame := make([]byte, 4)
		if _, err := io.ReadFull(conn, frame); err != nil {
			return err
		}
		if got := fmt.Sprintf("%X", frame[2:]); got != step[1] {
			return fmt.Errorf("%s: got %s, want %s", step[0], got, step[1])
		}
	}
	return nil
}
