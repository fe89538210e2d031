package ra

import (
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	// burstSeconds is how many seconds' worth of requests a client may make at once.
	burstSeconds = 4
	// maxClients bounds each of the limiter's two tables.
	maxClients = 50_000
)

// limiter has a token bucket for each client that was seen lately.
type limiter struct {
	perSecond int

	mu sync.Mutex
	// A full table of recent clients becomes the older one, so those who stay away are forgotten.
	recent, older map[netip.Addr]*rate.Limiter
}

func newLimiter(perSecond int) *limiter {
	return &limiter{perSecond: perSecond, recent: map[netip.Addr]*rate.Limiter{}}
}

func (l *limiter) allow(client netip.Addr, now time.Time) bool {
	if l.perSecond == 0 {
		return true
	}
	if client.Is6() {
		// One subscriber has a whole /64.
		client = netip.PrefixFrom(client, 64).Masked().Addr()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	bucket := l.recent[client]
	if bucket == nil {
		if bucket = l.older[client]; bucket == nil {
			bucket = rate.NewLimiter(rate.Limit(l.perSecond), burstSeconds*l.perSecond)
		}
		if len(l.recent) >= maxClients {
			l.older, l.recent = l.recent, map[netip.Addr]*rate.Limiter{}
		}
		l.recent[client] = bucket
	}
	return bucket.AllowN(now, 1)
}

// clientAddress is the connection's peer. No header can speak for it.
func clientAddress(remote string) netip.Addr {
	address, _ := netip.ParseAddrPort(remote)
	return address.Addr().Unmap()
}

// boundedListener closes a connection at once if too many are open, in all or from its client.
// The rate limit does not see connections that never send a request.
type boundedListener struct {
	net.Listener
	maxTotal, maxPerClient int

	mu    sync.Mutex
	total int
	open  map[netip.Addr]int
}

func (l *boundedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		client := clientAddress(conn.RemoteAddr().String())
		if l.admit(client) {
			return &boundedConn{Conn: conn, release: sync.OnceFunc(func() { l.release(client) })}, nil
		}
		_ = conn.Close()
	}
}

func (l *boundedListener) admit(client netip.Addr) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.total >= l.maxTotal || l.open[client] >= l.maxPerClient {
		return false
	}
	l.total++
	l.open[client]++
	return true
}

func (l *boundedListener) release(client netip.Addr) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.total--
	if l.open[client]--; l.open[client] == 0 {
		delete(l.open, client)
	}
}

type boundedConn struct {
	net.Conn
	release func()
}

func (c *boundedConn) Close() error {
	c.release()
	return c.Conn.Close()
}
