package apps_test

import (
	"crypto/ecdsa"
	"fmt"
	"strings"

	"github.com/miekg/pkcs11"

	"vcard/test/rig"
)

// addCipherKey has OpenSC make the card's third key, which is for decryption or ECDH alone.
func addCipherKey(r *rig.Rig, openscType, usageFlag string) {
	r.Run("pkcs11-tool", "--login", "--pin", rig.PIN, "--keypairgen", "--key-type", openscType, usageFlag, "--id", "03", "--label", "cipher")
}

// use is a way to apply a key: through the module, or as a template, an algorithm and a command.
type use struct {
	name                         string
	signs                        bool
	throughModule                func(*key) ([]byte, error)
	template, algorithm, command string
}

// usesOf returns the uses of keys of the same type as this one.
func usesOf(k *key) []use {
	if _, isEC := k.public.(*ecdsa.PublicKey); isEC {
		point, digest := k.point().Bytes(), []byte(strings.Repeat("7", k.width()))
		return []use{
			{"ECDSA", true, func(k *key) ([]byte, error) { return k.sign(pkcs11.CKM_ECDSA, nil, digest) },
				"B6", "04", fmt.Sprintf("002A9E9A %02X %X 00", len(digest), digest)},
			{"INTERNAL AUTHENTICATE", true, nil, "A4", "04", fmt.Sprintf("00880000 %02X %X 00", len(digest), digest)},
			{"ECDH", false, func(k *key) ([]byte, error) { return k.derive(pkcs11.CKM_ECDH1_DERIVE, point) },
				"A4", "04", fmt.Sprintf("00860000 %02X 7C%02X 85%02X %X 00", len(point)+4, len(point)+2, len(point), point)},
			{"ECDH by DECIPHER", false, nil, "B8", "04", fmt.Sprintf("002A8086 %02X 00%X 00", len(point)+1, point)},
		}
	}
	block := []byte(strings.Repeat("7", k.rsa().Size()))
	return []use{
		{"signing", true, func(k *key) ([]byte, error) { return k.sign(pkcs11.CKM_SHA256_RSA_PKCS, nil, block) }, "B6", "02", "002A9E9A 01 07 00"},
		{"INTERNAL AUTHENTICATE", true, nil, "A4", "02", "00880000 01 07 00"},
		{"decryption", false, func(k *key) ([]byte, error) { return k.decrypt(pkcs11.CKM_RSA_X_509, nil, block) },
			"B8", "00", fmt.Sprintf("002A8086 00%04X 00%X 0100", len(block)+1, block)},
	}
}

// refusesOtherUses tries each use on each key. The module goes by the flags that the card lists, so the card is asked too.
func refusesOtherUses(auth *key) {
	t, card := auth.t, auth.Connect()
	defer card.Close()
	for _, subject := range []struct {
		label, file      string
		signs, deciphers bool
	}{
		{"auth", "4B01", true, true},
		{"sign", "4B02", true, false},
		{"cipher", "4B03", false, true},
	} {
		k := *auth
		k.handle = auth.find(pkcs11.CKO_PRIVATE_KEY, subject.label)
		for _, use := range usesOf(auth) {
			what := fmt.Sprintf("%s with the %s key", use.name, subject.label)
			allowed := use.signs && subject.signs || !use.signs && subject.deciphers
			if use.throughModule != nil {
				if result, err := use.throughModule(&k); !allowed {
					k.expectRefusal(what, pkcs11.CKR_KEY_TYPE_INCONSISTENT, result, err)
				} else if err != nil {
					t.Errorf("%s: %v", what, err)
				}
			}
			for _, command := range []string{"00A4080C 02 5015", "002241" + use.template + "07 8001" + use.algorithm + "8102" + subject.file} {
				if answer := card.Send(command); answer != "9000" {
					t.Fatalf("%s: the card answers %s to %s", what, answer, command)
				}
			}
			answer := card.Send(use.command)
			if gaveResult := len(answer) > len("9000"); allowed && !gaveResult || !allowed && answer != "6985" {
				t.Errorf("%s: the card answers %s", what, answer)
			}
		}
	}
}
