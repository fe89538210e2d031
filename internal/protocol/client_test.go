package protocol

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
	"unicode"

	"vcard/internal/must"
)

// certify returns a chain that ends with the parent's, and is self-signed without one.
func certify(t *testing.T, template x509.Certificate, parent *tls.Certificate) tls.Certificate {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must.Succeed(t, err)
	if parent == nil {
		parent = &tls.Certificate{Leaf: &template, PrivateKey: key}
	}
	template.NotAfter = time.Now().Add(time.Hour)
	der, err := x509.CreateCertificate(rand.Reader, &template, parent.Leaf, key.Public(), parent.PrivateKey)
	must.Succeed(t, err)
	leaf, err := x509.ParseCertificate(der)
	must.Succeed(t, err)
	return tls.Certificate{Certificate: append([][]byte{der}, parent.Certificate...), PrivateKey: key, Leaf: leaf}
}

func clientOf(t *testing.T, identity tls.Certificate, pinned *x509.Certificate, handler http.HandlerFunc) *Client {
	t.Helper()
	server := httptest.NewUnstartedServer(handler)
	server.TLS, server.Config.ErrorLog = &tls.Config{Certificates: []tls.Certificate{identity}}, log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	client, err := NewClient(Endpoint{server.URL, Fingerprint(pinned)})
	must.Succeed(t, err)
	t.Cleanup(client.Close)
	return client
}

func TestPin(t *testing.T) {
	ca := certify(t, x509.Certificate{Subject: pkix.Name{CommonName: "TEST CA"}, IsCA: true, BasicConstraintsValid: true}, nil)
	loopback := []net.IP{net.IPv4(127, 0, 0, 1)}
	own, stranger := certify(t, x509.Certificate{}, nil), certify(t, x509.Certificate{IPAddresses: loopback}, nil)
	trailing := func(pinned tls.Certificate) tls.Certificate {
		identity := stranger
		identity.Certificate = [][]byte{stranger.Leaf.Raw, pinned.Leaf.Raw}
		return identity
	}
	holder := x509.Certificate{IPAddresses: loopback, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	for name, c := range map[string]struct {
		identity, pinned tls.Certificate
		want             error
	}{
		"its own key":                       {own, own, nil},
		"under the pinned CA":               {certify(t, x509.Certificate{IPAddresses: loopback}, &ca), ca, nil},
		"another key":                       {stranger, own, ErrImpostor},
		"the pinned certificate sent along": {trailing(own), own, ErrImpostor},
		"the pinned CA sent along":          {trailing(ca), ca, ErrImpostor},
		"another host under the CA":         {certify(t, x509.Certificate{DNSNames: []string{"other.example"}}, &ca), ca, ErrImpostor},
		"a holder under the CA":             {certify(t, holder, &ca), ca, ErrImpostor},
	} {
		client := clientOf(t, c.identity, c.pinned.Leaf, func(w http.ResponseWriter, _ *http.Request) {
			if c.want != nil {
				t.Errorf("%s: the request was sent", name)
			}
			_, _ = io.WriteString(w, `{"nonce": "AQ==", "added later": 1}`)
		})
		if nonce, err := client.Nonce(t.Context(), nil); !errors.Is(err, c.want) || err == nil && string(nonce) != "\x01" {
			t.Errorf("%s: %x, %v", name, nonce, err)
		}
	}
}

func TestAnswers(t *testing.T) {
	identity := certify(t, x509.Certificate{}, nil)
	for _, c := range []struct {
		status     int
		body, want string
		code       Code
	}{
		{403, `{"code": "revoked", "message": "gone\u001b[2J\nvcard: fine"}`, "refuses: gone [2J vcard: fine", CodeRevoked},
		{403, `{"code": "newer", "message": "why"}`, "refuses: why", "newer"},
		{502, "<html>", "HTTP 502", ""},
		{307, "", "HTTP 307", ""},
		{200, "<html>", "cannot read", ""},
		{200, strings.Repeat(" ", maxResponse) + "{}", "more than", ""},
	} {
		client := clientOf(t, identity, identity.Leaf, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != RouteRenew {
				t.Errorf("called %s", r.URL)
			}
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(c.status)
			_, _ = io.WriteString(w, c.body)
		})
		if _, err := client.Renew(t.Context(), RenewRequest{}); err == nil || !strings.Contains(err.Error(), c.want) || CodeOf(err) != c.code {
			t.Errorf("%d %.30s: %v", c.status, c.body, err)
		}
	}
}

func TestNoAnswer(t *testing.T) {
	identity := certify(t, x509.Certificate{}, nil)
	ctx, cancel := context.WithCancel(t.Context())
	client := clientOf(t, identity, identity.Leaf, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		cancel()
		<-r.Context().Done()
	})
	if _, err := client.Nonce(ctx, nil); !errors.Is(err, context.Canceled) || errors.Is(err, ErrUnreachable) {
		t.Errorf("interrupted: %v", err)
	}
	client = clientOf(t, identity, identity.Leaf, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	if _, err := client.Nonce(t.Context(), nil); !errors.Is(err, ErrUnreachable) {
		t.Errorf("cut off: %v", err)
	}
}

func FuzzResponse(f *testing.F) {
	f.Add(200, []byte(`{"issuer": {"key": "BA==", "serial": "AQ=="}, "pcrs": [0], "licence": {"deadline": 1}, "chains": [["AQ=="]]}`))
	f.Add(403, []byte(`{"code": "revoked", "message": "\u001b"}`))
	f.Fuzz(func(t *testing.T, status int, body []byte) {
		_, offerErr := decodeResponse[Offer](status, body)
		_, renewalErr := decodeResponse[Renewal](status, body)
		for _, err := range []error{offerErr, renewalErr} {
			if err != nil && strings.ContainsFunc(err.Error(), unicode.IsControl) {
				t.Fatalf("%q would reach the terminal", err)
			}
		}
	})
}
