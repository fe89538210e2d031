package issuer_test

import (
	"bytes"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"vcard/internal/must"
)

// visible is all that a service can read in a certificate, but for the signature.
func visible(c *x509.Certificate) map[string]string {
	fields := map[string]string{
		"serial": c.SerialNumber.String(), "subject": string(c.RawSubject), "issuer": string(c.RawIssuer),
		"key": string(c.RawSubjectPublicKeyInfo), "not before": c.NotBefore.String(), "not after": c.NotAfter.String(),
	}
	for _, extension := range c.Extensions {
		fields[extension.Id.String()] = string(extension.Value)
	}
	return fields
}

func TestServiceCertificatesCannotBeLinked(t *testing.T) {
	t.Parallel()
	h, stranger := newHolder(t, usualTPM.start(t)), newHolder(t, otherTPM.start(t))
	i := newIssuer(t, h.Rig)
	server := i.replica()
	i.front(func(w http.ResponseWriter, r *http.Request) {
		body := must.Get(io.ReadAll(r.Body))
		if bytes.Contains(body, []byte("library.example")) {
			t.Errorf("the issuer is told the service: %s", body)
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		server.ServeHTTP(w, r)
	})
	h.Run("vcard", "enrol", i.invite())
	stranger.Run("vcard", "enrol", i.do("invite", "--name", "Other TEST", "--licence", "1h"))
	h.Run("vcard", "key", "generate", "--service", "library.example")
	stranger.Run("vcard", "key", "generate", "--service", "shop")
	h.Run("vcard", "key", "generate", "--service", "shop.example", "--label", "shop")

	library, shop := h.certificate("library.example"), h.certificate("shop")
	others := visible(stranger.certificate("shop"))
	// What one holder's certificates share, they must share with a stranger's too.
	for _, own := range []*x509.Certificate{library, h.certificate("auth"), h.certificate("sign")} {
		for field, value := range visible(shop) {
			if visible(own)[field] == value && others[field] != value {
				t.Errorf("%s links %s to %s", field, shop.Subject, own.Subject)
			}
		}
	}
	serial := h.status().Serial
	for _, certificate := range []*x509.Certificate{library, shop} {
		i.hasCertified(certificate)
		for _, telling := range []string{"Given", "library", "shop", serial, strings.ToLower(serial), string(must.Get(hex.DecodeString(serial)))} {
			if bytes.Contains(certificate.Raw, []byte(telling)) {
				t.Errorf("%s holds %q", certificate.Subject, telling)
			}
		}
		for _, date := range []time.Time{certificate.NotBefore, certificate.NotAfter} {
			if !date.Equal(date.Truncate(24*time.Hour)) || certificate.NotBefore.Day() != 1 {
				t.Errorf("%s has the exact time %v", certificate.Subject, date)
			}
		}
	}
}

func TestServiceKeyLivesAndDiesWithItsCard(t *testing.T) {
	t.Parallel()
	h, i := enrolled(t)
	h.Serve()
	h.Expect(h.With("VCARD_PIN=000000").Fail("vcard", "key", "generate", "--service", "library"), "wrong PIN")
	h.Run("vcard", "key", "generate", "--service", "library")
	site := service(t, i.roots())
	h.Expect(h.visit(site, "library"), "welcome, pseudonym ")

	i.do("revoke", h.status().Serial)
	h.Expect(h.visit(site, "library"), "revoked")
	h.Expect(h.Fail("vcard", "key", "generate", "--service", "shop"), "revoked")
	if keys := h.status().Keys; len(keys) != 3 || keys[2].PIN != keys[0].PIN {
		t.Errorf("keys: %+v", keys)
	}
	h.TPM.AdvanceClock(t, pastTheLicence)
	h.Expect(h.Fail("vcard", "key", "csr", "library"), "the TPM's clock is past the deadline")
}

// answerRequests plays an external CA with OpenSSL.
func (i *issuer) answerRequests() {
	i.t.Helper()
	var requests []struct {
		ID        string
		NotBefore time.Time `json:"not_before"`
		NotAfter  time.Time `json:"not_after"`
	}
	must.Succeed(i.t, json.Unmarshal([]byte(i.do("ca", "requests", "--json", "--out", ".")), &requests))
	i.WriteFile("ca.conf", []byte("[ca]\ndefault_ca = own\n[own]\ndatabase = index\nnew_certs_dir = .\nserial = serial\npolicy = any\ndefault_md = sha256\n[any]\n"))
	for _, request := range requests {
		const layout = "060102150405Z"
		i.WriteFile("index", nil)
		i.Run("openssl", "ca", "-batch", "-config", "ca.conf", "-cert", "ca.pem", "-keyfile", "ca.key", "-rand_serial", "-preserveDN",
			"-startdate", request.NotBefore.UTC().Format(layout), "-enddate", request.NotAfter.UTC().Format(layout),
			"-in", request.ID+".csr", "-extfile", request.ID+".ext", "-out", request.ID+".pem")
		i.do("ca", "import", request.ID+".pem")
	}
}

func TestExternalCA(t *testing.T) {
	t.Parallel()
	h := newHolder(t, usualTPM.start(t))
	h.Run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "3650",
		"-subj", "/CN=TEST external CA", "-keyout", "ca.key", "-out", "ca.pem")
	i := newIssuer(t, h.Rig, "--external-ca", "ca.pem")
	i.start()
	national := h.inFolder("national")
	h.Expect(h.Try("vcard", "enrol", i.invite()).Output, "yet to certify key auth", "Made pkcs15 card")
	national.Run("vcard", "enrol", i.invite(), "--profile", "esteid2018")
	h.Run("vcard", "renew")
	if awaiting := h.status().Licence.Awaiting; !slices.Equal(awaiting, []string{"auth", "sign"}) {
		t.Errorf("awaits %v", awaiting)
	}

	i.answerRequests()
	for _, card := range []holder{h, national} {
		card.Expect(card.Run("vcard", "renew"), "certificate of key auth", "certificate of key sign")
		i.hasCertified(card.certificate("auth"))
		i.hasCertified(card.certificate("sign"))
	}
	national.Expect(national.Fail("vcard", "key", "generate", "--service", "library"), "fixed set of keys")

	h.Run("vcard", "key", "generate", "--service", "library")
	h.Serve()
	h.signs()
	i.answerRequests()
	h.awaitLog(0, `the certificate of key "library" has come`)
	h.AwaitCard()
	i.hasCertified(must.Get(x509.ParseCertificate([]byte(h.Run("pkcs11-tool", "--read-object", "--type", "cert", "--label", "library")))))
	if awaiting := h.status().Licence.Awaiting; len(awaiting) > 0 {
		t.Errorf("still awaits %v", awaiting)
	}
}
