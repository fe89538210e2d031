// Package national_test runs the national profiles against Debian's OpenSC, through pcscd.
package national_test

import (
	"crypto"
	"crypto/x509"
	"os"
	"testing"

	"vcard/test/rig"
)

func TestMain(m *testing.M) { os.Exit(rig.Main(m)) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// key is a private key as OpenSC's PKCS #11 module shows it.
type key struct{ slot, id string }

func (k key) certificate(r *rig.Rig) *x509.Certificate {
	der := r.Run("pkcs11-tool", "--slot-index", k.slot, "--read-object", "--type", "cert", "--id", k.id)
	return must(x509.ParseCertificate([]byte(der)))
}

func (k key) signArguments(pin, mechanism string) []string {
	return []string{
		"--slot-index", k.slot, "--id", k.id, "--pin", pin, "--sign", "--mechanism", mechanism,
		"--input-file", "input", "--output-file", "signature", "--signature-format", "openssl",
	}
}

// checkSignature has the key sign, and verifies the result under the certificate that the card shows.
func (k key) checkSignature(t *testing.T, r *rig.Rig, pin string) {
	t.Helper()
	certificate := k.certificate(r)
	message := []byte("to be signed")
	input, mechanism, algorithm := message, "SHA256-RSA-PKCS", x509.SHA256WithRSA
	if certificate.PublicKeyAlgorithm == x509.ECDSA {
		// A hash that is shorter than the curve makes OpenSC pad it.
		hash := crypto.SHA256.New()
		hash.Write(message)
		input, mechanism, algorithm = hash.Sum(nil), "ECDSA", x509.ECDSAWithSHA256
	}
	r.WriteFile("input", input)
	r.Run("pkcs11-tool", k.signArguments(pin, mechanism)...)
	if err := certificate.CheckSignature(algorithm, message, r.ReadFile("signature")); err != nil {
		t.Errorf("the signature of key %s: %v", k.id, err)
	}
}
