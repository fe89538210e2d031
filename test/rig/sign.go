package rig

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"slices"
)

// TrySign has pkcs11-tool sign with the key and the PIN that the flags give. If it does, OpenSSL must verify the
// signature with the public key in a PEM file. The mechanism is ECDSA, or one that hashes with SHA-256.
func (r *Rig) TrySign(mechanism, publicKeyFile string, flags ...string) Result {
	r.t.Helper()
	message := []byte("TEST message " + rand.Text())
	input := message
	if digest := sha256.Sum256(message); mechanism == "ECDSA" {
		input = digest[:]
	}
	r.WriteFile("message", message)
	r.WriteFile("input", input)
	r.WriteFile("signature", nil)
	result := r.Try("pkcs11-tool", slices.Concat(flags, []string{"--sign", "-m", mechanism, "-f", "openssl", "-i", "input", "-o", "signature"})...)
	if result.Status == 0 {
		r.Expect(r.Run("openssl", "dgst", "-sha256", "-verify", publicKeyFile, "-signature", "signature", "message"), "Verified OK")
	}
	return result
}

// Sign is a TrySign that must succeed.
func (r *Rig) Sign(mechanism, publicKeyFile string, flags ...string) {
	r.t.Helper()
	if result := r.TrySign(mechanism, publicKeyFile, flags...); result.Status != 0 {
		r.t.Fatalf("%s: exit status %d\n%s", describe("pkcs11-tool --sign", flags), result.Status, result.Output)
	}
}

// WritePublicKey writes a certificate's key as PEM, and returns the file's path.
func (r *Rig) WritePublicKey(certificate *x509.Certificate) string {
	r.t.Helper()
	return r.WriteFile("public.pem", pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: certificate.RawSubjectPublicKeyInfo}))
}
