package tpmbackend

import (
	"bytes"
	"testing"

	"github.com/google/go-tpm/tpm2"
)

// FuzzEKIndexes feeds the readers of what a TPM's maker leaves in NV.
func FuzzEKIndexes(f *testing.F) {
	f.Add([]byte{0x30, 1, 5, 0xFF, 0x30, 0}, tpm2.Marshal(tpm2.RSAEKTemplate), []byte("nonce"))
	f.Add([]byte{0}, tpm2.Marshal(tpm2.ECCEKTemplate), make([]byte, 40))
	f.Fuzz(func(t *testing.T, chain, template, nonce []byte) {
		for _, certificate := range splitCertificates(chain) {
			if !bytes.Contains(chain, certificate) || certificate[0] != 0x30 {
				t.Fatalf("%x is no part of %x", certificate, chain)
			}
		}
		if full, err := (endorsement{slot: ekSlots[0], template: template, nonce: nonce}).fullTemplate(); err == nil {
			tpm2.Marshal(full)
		}
	})
}
