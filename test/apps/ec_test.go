package apps_test

import (
	"bytes"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"math/big"
	"slices"
	"testing"

	"github.com/miekg/pkcs11"

	"vcard/test/rig"
)

// zeroLedParts are the numbers in an EC key that a careless encoder could shorten.
var zeroLedParts = map[string]func(*ecdh.PrivateKey) bool{
	"x":      func(k *ecdh.PrivateKey) bool { return k.PublicKey().Bytes()[1] == 0 },
	"y":      func(k *ecdh.PrivateKey) bool { return k.PublicKey().Bytes()[1+len(k.Bytes())] == 0 },
	"scalar": func(k *ecdh.PrivateKey) bool { return k.Bytes()[0] == 0 },
}

func testEC(t *testing.T, keyType string) {
	r := rig.New(t, rig.Init("--key", keyType))
	addCipherKey(r, map[string]string{"p256": "EC:prime256v1", "p384": "EC:secp384r1"}[keyType], "--usage-derive")
	r.StopServe()
	curve := map[string]ecdh.Curve{"p256": ecdh.P256(), "p384": ecdh.P384()}[keyType]
	imported := map[string]*ecdh.PrivateKey{}
	for part, zeroLed := range zeroLedParts {
		imported[part] = findECKey(t, curve, zeroLed)
		r.Run("vcard", "key", "import", r.WriteFile("key.der", orFatal(x509.MarshalPKCS8PrivateKey(imported[part]))(t)), "--label", part)
	}
	r.Serve()
	card := openToken(t, r)

	auth := card.key("auth")
	auth.subtest("ECDSA", signsECDSA)
	card.key("sign").subtest("ECDSA with the sign key", signsECDSA)
	auth.subtest("ECDSA with leading zeros", signsECDSAWithLeadingZeros)
	auth.subtest("ECDH", agrees)
	auth.subtest("ECDH refuses bad points", refusesBadPoints)
	auth.subtest("other uses", refusesOtherUses)
	for part, private := range imported {
		card.key(part).subtest("key with a leading zero in "+part, func(k *key) {
			point := k.attribute(k.find(pkcs11.CKO_PUBLIC_KEY, part), pkcs11.CKA_EC_POINT)
			k.expectEqual("the public key", point, orFatal(asn1.Marshal(private.PublicKey().Bytes()))(k.t))
			k.checkECDSA(bytes.Repeat([]byte{7}, 32))
			k.checkECDH(pkcs11.CKM_ECDH1_DERIVE, orFatal(curve.GenerateKey(rand.Reader))(k.t))
		})
	}
}

func findECKey(t testing.TB, curve ecdh.Curve, suits func(*ecdh.PrivateKey) bool) (private *ecdh.PrivateKey) {
	search(t, "key that suits", func(int) bool {
		private = orFatal(curve.GenerateKey(rand.Reader))(t)
		return suits(private)
	})
	return private
}

func (k *key) point() *ecdh.PublicKey { return orFatal(k.public.(*ecdsa.PublicKey).ECDH())(k.t) }

// width is the length of a coordinate.
func (k *key) width() int { return k.public.(*ecdsa.PublicKey).Params().BitSize / 8 }

func (k *key) verifyECDSA(digest, signature []byte) {
	k.t.Helper()
	if len(signature) != 2*k.width() {
		k.t.Fatalf("the signature has %d bytes, want %d", len(signature), 2*k.width())
	}
	r, s := new(big.Int).SetBytes(signature[:k.width()]), new(big.Int).SetBytes(signature[k.width():])
	k.verify(digest, orFatal(asn1.Marshal([]*big.Int{r, s}))(k.t))
}

func (k *key) checkECDSA(digest []byte) {
	k.t.Helper()
	k.verifyECDSA(digest, orFatal(k.sign(pkcs11.CKM_ECDSA, nil, digest))(k.t))
}

func signsECDSA(k *key) {
	for _, hash := range hashes {
		k.subtest(hash.name, func(k *key) {
			digest := sum(hash.Hash, []byte(letter))
			k.checkECDSA(digest)
			k.verifyECDSA(digest, orFatal(k.sign(hash.ecdsa, nil, []byte(letter)))(k.t))
		})
	}
}

func signsECDSAWithLeadingZeros(k *key) {
	for _, hash := range hashes {
		digest := sum(hash.Hash, []byte(letter))
		clear(digest[:2])
		k.checkECDSA(digest)
	}
	// The least digest, and one above the curve's order.
	k.checkECDSA(make([]byte, k.width()))
	k.checkECDSA(bytes.Repeat([]byte{0xFF}, k.width()))

	digest := bytes.Repeat([]byte{7}, k.width())
	offsets := []int{0, k.width()}
	search(k.t, "r and s with a leading zero", func(int) bool {
		signature := orFatal(k.sign(pkcs11.CKM_ECDSA, nil, digest))(k.t)
		offsets = slices.DeleteFunc(offsets, func(offset int) bool {
			if signature[offset] == 0 {
				k.verifyECDSA(digest, signature)
			}
			return signature[offset] == 0
		})
		return len(offsets) == 0
	})
}

func (k *key) derive(kind uint, point []byte) ([]byte, error) {
	secret, err := k.module.DeriveKey(k.session, mechanism(kind, pkcs11.NewECDH1DeriveParams(pkcs11.CKD_NULL, nil, point)), k.handle,
		[]*pkcs11.Attribute{
			pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_SECRET_KEY),
			pkcs11.NewAttribute(pkcs11.CKA_KEY_TYPE, pkcs11.CKK_GENERIC_SECRET),
			pkcs11.NewAttribute(pkcs11.CKA_TOKEN, false),
			pkcs11.NewAttribute(pkcs11.CKA_SENSITIVE, false),
			pkcs11.NewAttribute(pkcs11.CKA_EXTRACTABLE, true),
			pkcs11.NewAttribute(pkcs11.CKA_VALUE_LEN, k.width()),
		})
	if err != nil {
		return nil, err
	}
	return k.attribute(secret, pkcs11.CKA_VALUE), nil
}

func (k *key) checkECDH(kind uint, peer *ecdh.PrivateKey) {
	k.t.Helper()
	want := k.Run("openssl", "pkeyutl", "-derive",
		"-inkey", k.WriteFile("peer.der", orFatal(x509.MarshalPKCS8PrivateKey(peer))(k.t)),
		"-peerkey", k.WriteFile("public.der", orFatal(x509.MarshalPKIXPublicKey(k.public))(k.t)))
	k.expectEqual("the shared secret", orFatal(k.derive(kind, peer.PublicKey().Bytes()))(k.t), []byte(want))
}

func agrees(k *key) {
	ours := k.point()
	for _, kind := range []uint{pkcs11.CKM_ECDH1_DERIVE, pkcs11.CKM_ECDH1_COFACTOR_DERIVE} {
		k.checkECDH(kind, orFatal(ours.Curve().GenerateKey(rand.Reader))(k.t))
	}
	for part, zeroLed := range map[string]func(*ecdh.PrivateKey) bool{
		"the peer's x": zeroLedParts["x"],
		"the peer's y": zeroLedParts["y"],
		"the secret":   func(peer *ecdh.PrivateKey) bool { return orFatal(peer.ECDH(ours))(k.t)[0] == 0 },
	} {
		k.subtest("leading zero in "+part, func(k *key) {
			k.checkECDH(pkcs11.CKM_ECDH1_DERIVE, findECKey(k.t, ours.Curve(), zeroLed))
		})
	}
}

func refusesBadPoints(k *key) {
	peer := orFatal(k.point().Curve().GenerateKey(rand.Reader))(k.t)
	good := peer.PublicKey().Bytes()
	x, y := good[1:1+k.width()], good[1+k.width():]
	otherCurve := ecdh.P256()
	if otherCurve == peer.Curve() {
		otherCurve = ecdh.P384()
	}
	for name, point := range map[string][]byte{
		"one bit off the curve": slices.Concat(good[:len(good)-1], []byte{good[len(good)-1] ^ 1}),
		"x and y swapped":       slices.Concat([]byte{4}, y, x),
		"the origin":            slices.Concat([]byte{4}, make([]byte, 2*k.width())),
		"above the field":       slices.Concat([]byte{4}, bytes.Repeat([]byte{0xFF}, 2*k.width())),
		"infinity":              {0},
		"compressed":            slices.Concat([]byte{2 | y[len(y)-1]&1}, x),
		"cut short":             good[:len(good)-1],
		"on another curve":      orFatal(otherCurve.GenerateKey(rand.Reader))(k.t).PublicKey().Bytes(),
	} {
		secret, err := k.derive(pkcs11.CKM_ECDH1_DERIVE, point)
		k.expectRefusal(fmt.Sprintf("a point that is %s", name), pkcs11.CKR_DATA_INVALID, secret, err)
	}
	k.checkECDH(pkcs11.CKM_ECDH1_DERIVE, peer)
}
