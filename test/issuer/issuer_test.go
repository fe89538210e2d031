package issuer_test

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"vcard/internal/must"
	"vcard/test/rig"
)

const holderName = "Given TEST"

// issuer is a vcard-issuer in a rig's folder.
type issuer struct {
	*rig.Rig
	t       *testing.T
	address string
	stop    func()
}

func placeIssuer(t *testing.T, r *rig.Rig) *issuer {
	r.WriteFile("tpm-makers.pem", makerRoots(t))
	return &issuer{Rig: r.With("VCARD_ISSUER_DIR=" + r.Path("issuer")), t: t, address: rig.FreeAddress(t)}
}

func (i *issuer) initArguments(flags ...string) []string {
	return append([]string{"init", "--url", "https://" + i.address, "--ek-roots", "tpm-makers.pem"}, flags...)
}

// newIssuer makes an issuer that trusts the TPMs' maker, and does not start it.
func newIssuer(t *testing.T, r *rig.Rig, flags ...string) *issuer {
	t.Helper()
	i := placeIssuer(t, r)
	i.do(i.initArguments(flags...)...)
	return i
}

func (i *issuer) do(args ...string) string {
	i.t.Helper()
	return strings.TrimSpace(i.Run("vcard-issuer", args...))
}

func (i *issuer) invite(flags ...string) string {
	i.t.Helper()
	return i.do(append([]string{"invite", "--name", holderName}, flags...)...)
}

func (i *issuer) start() { _, i.stop = i.listen(i.address) }

// listen starts a replica, and returns once it takes connections.
func (i *issuer) listen(address string) (bound string, stop func()) {
	i.t.Helper()
	cmd := i.Command("vcard-issuer", "serve", "--listen", address)
	lines := bufio.NewScanner(must.Get(cmd.StderrPipe()))
	must.Succeed(i.t, cmd.Start())
	for bound == "" {
		if !lines.Scan() {
			i.t.Fatalf("the issuer did not start: %v", cmd.Wait())
		}
		_, bound, _ = strings.Cut(lines.Text(), i.address+" on ")
	}
	var said strings.Builder
	var reading sync.WaitGroup
	reading.Go(func() {
		for lines.Scan() {
			said.WriteString(lines.Text() + "\n")
		}
	})
	stop = sync.OnceFunc(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		reading.Wait()
		_ = cmd.Wait()
	})
	i.t.Cleanup(func() {
		if stop(); i.t.Failed() {
			i.t.Logf("the issuer said:\n%s", said.String())
		}
	})
	return bound, stop
}

// replica starts a server on a port of its own, and returns the way to it.
func (i *issuer) replica() http.Handler {
	bound, _ := i.listen("127.0.0.1:0")
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "https", Host: bound})
	proxy.Transport = &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: i.roots(), ServerName: i.host()}}
	proxy.ErrorLog = log.New(io.Discard, "", 0)
	return proxy
}

// front stands at the issuer's address with its TLS key, as a load balancer does.
func (i *issuer) front(handler http.HandlerFunc) {
	identity := must.Get(tls.X509KeyPair(i.ReadFile("issuer/tls.pem"), i.ReadFile("issuer/tls-key.pem")))
	server := &httptest.Server{
		Listener: must.Get(net.Listen("tcp", i.address)), TLS: &tls.Config{Certificates: []tls.Certificate{identity}},
		Config: &http.Server{Handler: handler, ErrorLog: log.New(io.Discard, "", 0)},
	}
	server.StartTLS()
	i.stop = server.Close
	i.t.Cleanup(server.Close)
}

func (i *issuer) host() string {
	host, _, _ := net.SplitHostPort(i.address)
	return host
}

func (i *issuer) roots() *x509.CertPool {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(i.ReadFile("issuer/ca.pem"))
	return roots
}

func (i *issuer) hasCertified(certificate *x509.Certificate) {
	i.t.Helper()
	_, err := certificate.Verify(x509.VerifyOptions{Roots: i.roots(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}})
	must.Succeed(i.t, err)
}

// hasCards compares the statuses of the cards on record, in any order.
func (i *issuer) hasCards(want ...string) {
	i.t.Helper()
	var cards []struct{ Status string }
	must.Succeed(i.t, json.Unmarshal([]byte(i.do("list", "--json")), &cards))
	var got []string
	for _, card := range cards {
		got = append(got, card.Status)
	}
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		i.t.Errorf("the issuer has cards %v, want %v", got, want)
	}
}
