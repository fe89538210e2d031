package apps_test

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
)

func authenticatesWithTLS(u *user) {
	makeSiteKey(u)
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		visitor, welcome := startSite(u, version)
		for _, client := range []string{"gnutls", "s-client", "curl", "nss"} {
			visitor.subtest(client+" "+tls.VersionName(version), func(u *user) {
				u.Expect(u.follow(client, onePIN), welcome)
			})
		}
	}
}

func makeSiteKey(u *user) {
	newKey := []string{"req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"}
	u.Run("openssl", append(newKey, "-subj", "/CN=TEST site CA", "-keyout", "ca.key", "-out", "ca.pem")...)
	u.Run("openssl", append(newKey, "-subj", "/CN=TEST site", "-keyout", "site.key", "-out", "site.pem", "-CA", "ca.pem", "-CAkey", "ca.key",
		"-addext", "subjectAltName=IP:127.0.0.1,DNS:127.0.0.1", "-addext", "basicConstraints=CA:FALSE")...)
}

// startSite serves one version of TLS to the card's auth key alone. It returns a user who knows the address,
// and the page that the site shows after the handshake.
func startSite(u *user, version uint16) (visitor *user, welcome string) {
	page := func(holder *x509.Certificate, version uint16) string {
		return fmt.Sprintf("Welcome, %s, over %s", holder.Subject, tls.VersionName(version))
	}
	holder := parseCertificate(u.t, u.ReadFile("auth.pem"))
	site := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		_, _ = fmt.Fprintln(w, page(request.TLS.PeerCertificates[0], request.TLS.Version))
	}))
	site.TLS = &tls.Config{
		Certificates: []tls.Certificate{orFatal(tls.LoadX509KeyPair(u.Path("site.pem"), u.Path("site.key")))(u.t)},
		ClientAuth:   tls.RequireAndVerifyClientCert,
		ClientCAs:    x509.NewCertPool(),
		MinVersion:   version,
		MaxVersion:   version,
	}
	site.TLS.ClientCAs.AddCert(holder)
	site.StartTLS()
	u.t.Cleanup(site.Close)
	port := site.Listener.Addr().(*net.TCPAddr).Port
	return u.with("HOST=127.0.0.1", fmt.Sprint("PORT=", port), "no_proxy=127.0.0.1"), page(holder, version)
}
