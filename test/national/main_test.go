// Package national_test runs the national profiles against Debian's OpenSC, through pcscd.
package national_test

import (
	"crypto/x509"
	"os"
	"testing"

	"vcard/internal/must"
	"vcard/test/rig"
)

func TestMain(m *testing.M) { os.Exit(rig.Main(m)) }

// key is a private key as OpenSC's PKCS #11 module shows it.
type key struct{ slot, id string }

func (k key) certificate(r *rig.Rig) *x509.Certificate {
	der := r.Run("pkcs11-tool", "--slot-index", k.slot, "--read-object", "--type", "cert", "--id", k.id)
	return must.Get(x509.ParseCertificate([]byte(der)))
}

// flags choose the key in pkcs11-tool.
func (k key) flags(pin string) []string {
	return []string{"--slot-index", k.slot, "--id", k.id, "--pin", pin}
}

// checkSignature has the key sign, and verifies the result under the certificate that the card shows.
func (k key) checkSignature(t *testing.T, r *rig.Rig, pin string) {
	t.Helper()
	certificate := k.certificate(r)
	mechanism := "SHA256-RSA-PKCS"
	if certificate.PublicKeyAlgorithm == x509.ECDSA {
		// A hash that is shorter than the curve makes OpenSC pad it.
		mechanism = "ECDSA"
	}
	r.For(t).Sign(mechanism, r.WritePublicKey(certificate), k.flags(pin)...)
}
