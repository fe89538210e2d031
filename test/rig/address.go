package rig

import (
	"fmt"
	"math/rand/v2"
	"net"
	"testing"

	"vcard/internal/must"
)

// FreeAddress is on a loopback host of its own, so that no other test takes the port while its server is down.
func FreeAddress(t testing.TB) string {
	t.Helper()
	listener, err := net.Listen("tcp", fmt.Sprintf("127.%d.%d.1:0", 1+rand.N(250), rand.N(250)))
	must.Succeed(t, err)
	defer func() { _ = listener.Close() }()
	return listener.Addr().String()
}
