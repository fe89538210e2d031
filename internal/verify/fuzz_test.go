package verify

import (
	"bytes"
	"testing"

	"vcard/internal/evidence"
)

func FuzzIdentity(f *testing.F) {
	chip := newChip()
	for range 2 {
		sound := chip.identity()
		f.Add(sound.EKCertificate, sound.EK, sound.StorageKey, sound.AK)
		chip.useRSA(2048)
	}
	f.Fuzz(func(t *testing.T, certificate, ek, storage, ak []byte) {
		identity := evidence.Identity{EKCertificate: certificate, Intermediates: chip.intermediates, EK: ek, StorageKey: storage, AK: ak}
		_, certified := Identity(identity, chip.roots, today)
		if _, bare := Uncertified(identity); bare == nil {
			_, _, _ = NewChallenge(identity)
		} else if certified == nil {
			t.Fatalf("a certificate made up for: %v", bare)
		}
	})
}

// The input is signed, as a faulty TPM would sign it, so that it reaches the parsers behind the signature check.
func FuzzCard(f *testing.F) {
	a := newAttempt()
	f.Add(a.card.Auth.Public, a.card.Auth.Attest, a.card.Indexes[pinAt].Limit.Attest, a.card.Quote.Attest, a.card.Sign.Signature)
	f.Fuzz(func(t *testing.T, public, certify, limit, quote, signature []byte) {
		card := a.card
		card.Indexes = append([]evidence.Index{{Index: card.Indexes[pinAt].Index, Limit: new(a.sign(limit))}}, card.Indexes[1:]...)
		card.Auth = evidence.Key{Public: public, Statement: a.sign(certify)}
		card.Quote.Statement, card.Sign.Signature = a.sign(quote), signature
		if _, err := Card(a.want, a.secret, card); err == nil && !bytes.Contains(certify, nameOf(public)) {
			t.Fatal("accepted a key that the statement does not name")
		}
		_, _ = Renewal(a.tpm, a.want.Nonce, card.Quote)
	})
}
