package issuer_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"

	"vcard/internal/must"
	"vcard/test/rig"
)

var narrate = flag.Bool("narrate", false, "print each step of TestDemo")

// demo shows its commands with their output.
type demo struct {
	holder
	issuer *issuer
	out    io.Writer
}

func (d demo) say(format string, args ...any) { _, _ = fmt.Fprintf(d.out, format+"\n", args...) }

func (d demo) show(succeeds bool, name string, args ...string) rig.Result {
	d.t.Helper()
	words := slices.Clone(args)
	for at, word := range words {
		if strings.Contains(word, " ") {
			words[at] = `"` + word + `"`
		}
	}
	result := d.issuer.Try(name, args...)
	d.say("$ %s %s\n%s", name, strings.Join(words, " "), result.Output)
	if (result.Status == 0) != succeeds {
		d.t.Fatalf("%s %v: exit status %d\n%s", name, args, result.Status, result.Output)
	}
	return result
}

// service is an HTTPS site that knows only the CA's certificate, and fetches the CRL that a client's certificate names.
func service(t *testing.T, roots *x509.CertPool) *httptest.Server {
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: roots}}}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		chain := r.TLS.VerifiedChains[0]
		if err := checkCRL(client, chain[0], chain[1]); err != nil {
			http.Error(w, "service: "+err.Error(), http.StatusForbidden)
			return
		}
		_, _ = fmt.Fprintf(w, "service: welcome, %s\n", chain[0].Subject.CommonName)
	}))
	server.TLS = &tls.Config{ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: roots}
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	return server
}

func checkCRL(client *http.Client, certificate, ca *x509.Certificate) error {
	response, err := client.Get(certificate.CRLDistributionPoints[0])
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	list, err := x509.ParseRevocationList(must.Get(io.ReadAll(response.Body)))
	if err != nil {
		return err
	}
	if slices.ContainsFunc(list.RevokedCertificateEntries, func(entry x509.RevocationListEntry) bool {
		return entry.SerialNumber.Cmp(certificate.SerialNumber) == 0
	}) {
		return errors.New("this certificate is revoked")
	}
	return list.CheckSignatureFrom(ca)
}

// visit logs in to the service with GnuTLS, through OpenSC's PKCS #11 module.
func (h holder) visit(service *httptest.Server, label string) string {
	h.t.Helper()
	host, port, _ := net.SplitHostPort(service.Listener.Addr().String())
	h.WriteFile("service.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: service.Certificate().Raw}))
	object := "pkcs11:manufacturer=vcard;object=" + label
	cmd := h.With("GNUTLS_PIN="+rig.PIN).Command("gnutls-cli", "--x509cafile", "service.pem", "--logfile", "gnutls.log",
		"--x509certfile", object+";type=cert", "--x509keyfile", object+";type=private", "--port", port, host)
	cmd.Stdin = strings.NewReader("GET / HTTP/1.0\r\n\r\n")
	output, _ := cmd.CombinedOutput()
	if _, page, found := strings.Cut(string(output), "\r\n\r\n"); found {
		output = []byte(page)
	}
	line, _, _ := strings.Cut(string(output), "\n")
	return line
}

func (d demo) logIn(site *httptest.Server) string {
	d.t.Helper()
	answer := d.visit(site, "auth")
	d.say("$ gnutls-cli --x509certfile 'pkcs11:manufacturer=vcard;object=auth' ... %s\n%s\n", site.Listener.Addr(), answer)
	return answer
}

func (d demo) isLetIn(site *httptest.Server) {
	d.t.Helper()
	d.Expect(d.logIn(site), "welcome, "+holderName)
}

func (d demo) isRefused(site *httptest.Server, why string) {
	d.t.Helper()
	before := len(d.ServeLog())
	if answer := d.logIn(site); strings.HasPrefix(answer, "service:") {
		d.t.Fatalf("the key signed, though %s", why)
	}
	d.awaitLog(before, why)
	d.say("serve says:\n%s", d.ServeLog()[before:])
	d.hasAllTries()
}

func (d demo) approvePlatform() {
	d.t.Helper()
	d.WriteFile("platform.json", []byte(d.show(true, "vcard", "platform", "--pcrs", "0,7").Stdout))
	d.show(true, "vcard-issuer", "approve", "platform.json")
}

// TestDemo is `make demo-issuer`.
func TestDemo(t *testing.T) {
	t.Parallel()
	d := demo{holder: newHolder(t, usualTPM.start(t)), out: io.Discard}
	if *narrate {
		d.out = os.Stdout
	}
	d.issuer = placeIssuer(t, d.Rig)
	d.boot("1")

	d.say("== An issuer that trusts the maker of this swtpm, and approves its platform\n")
	d.show(true, "vcard-issuer", d.issuer.initArguments()...)
	d.issuer.start()
	d.approvePlatform()

	d.say("== Enrolment\n")
	invitation := d.show(true, "vcard-issuer", "invite", "--name", holderName, "--bind-platform").Stdout
	d.show(true, "vcard", "enrol", strings.TrimSpace(invitation))
	d.Serve()
	d.Expect(d.show(true, "vcard", "status").Stdout, "30 days left", "approved")

	d.say("== An HTTPS service that trusts only the issuer's CA\n")
	site := service(t, d.issuer.roots())
	d.isLetIn(site)

	d.say("== With the issuer down, the TPM's clock is put forward by 31 days\n")
	d.issuer.stop()
	d.TPM.AdvanceClock(t, pastTheLicence)
	d.isRefused(site, "the TPM's clock is past the deadline")
	d.say("== The issuer is back\n")
	d.issuer.start()
	d.show(true, "vcard", "renew")
	d.isLetIn(site)

	d.say("== New firmware changes PCR 0\n")
	d.boot("2")
	d.isRefused(site, "has not approved this platform")
	d.say("== One approval brings the same keys back\n")
	d.approvePlatform()
	d.show(true, "vcard", "renew")
	d.isLetIn(site)

	d.say("== Revocation: no more licences, and the service finds the certificate on the CRL\n")
	d.show(true, "vcard-issuer", "revoke", d.status().Serial)
	d.Expect(d.show(false, "vcard", "renew").Stderr, "revoked")
	d.Expect(d.logIn(site), "this certificate is revoked")
	d.say("== When its last licence has run out, the key is dead even to a service that ignores the CRL\n")
	d.TPM.AdvanceClock(t, pastTheLicence)
	d.isRefused(site, "the TPM's clock is past the deadline")
	d.Expect(d.show(true, "vcard", "status").Stdout, "run out; the card is revoked")
}
