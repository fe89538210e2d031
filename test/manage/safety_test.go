package manage_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"vcard/pkcs15"
	"vcard/test/rig"
)

// secretsOf returns a piece of each secret number in a key file.
func (d desk) secretsOf(name string) (secrets [][]byte) {
	const start, end = 2, 26
	block, _ := pem.Decode(d.ReadFile(name))
	private, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	d.check(err)
	switch key := private.(type) {
	case *ecdsa.PrivateKey:
		scalar, err := key.Bytes()
		d.check(err)
		return [][]byte{scalar[start:end]}
	case *rsa.PrivateKey:
		for _, number := range append(key.Primes, key.D, key.Precomputed.Dp, key.Precomputed.Dq, key.Precomputed.Qinv) {
			secrets = append(secrets, number.Bytes()[start:end])
		}
	}
	return secrets
}

// holds looks for a value as bytes, in hex, and in base64 at each of its three alignments.
func holds(content, value []byte) bool {
	forms := [][]byte{value, hex.AppendEncode(nil, value), fmt.Appendf(nil, "%X", value), fmt.Appendf(nil, "% X", value)}
	for offset := range 3 {
		forms = append(forms, base64.StdEncoding.AppendEncode(nil, value[offset:offset+18]))
	}
	return slices.ContainsFunc(forms, func(form []byte) bool { return bytes.Contains(content, form) })
}

func (d desk) expectNowhere(secrets [][]byte) {
	d.t.Helper()
	contents := map[string][]byte{"serve's trace": []byte(d.ServeLog())}
	for _, root := range []string{d.Dir, d.TPM.StateDir} {
		d.check(filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				contents[path], err = os.ReadFile(path)
			}
			return err
		}))
	}
	for name, content := range contents {
		if slices.ContainsFunc(secrets, func(secret []byte) bool { return holds(content, secret) }) {
			d.t.Errorf("%s has a part of a private key", name)
		}
	}
}

func TestKeyPartsNeverReachTheDisk(t *testing.T) {
	d := newDesk(t, rig.ServeFlags("--trace"))
	d.makeSoftwareKey("rsa", newRSAKey)
	d.makeSoftwareKey("ec", newECKey)
	d.makeSoftwareKey("own", newECKey)
	secrets := slices.Concat(d.secretsOf("rsa.key"), d.secretsOf("ec.key"), d.secretsOf("own.key"))

	// Halfway through a key, a write to another file makes the card save itself.
	c := d.connect()
	c.succeed("00E00000 12 6210 81020800 820111 83024B70 86031111FF", fmt.Sprintf("00DA0183 18 %X", secrets[0]))
	d.expectNowhere(secrets)
	c.succeed("00E00000 12 6210 80020001 820101 83027001 8603011FFF")
	d.expectNowhere(secrets)
	c.Close()

	d.run("pkcs15-init --store-private-key rsa.key --auth-id 01 --label rsa --id 31 --pin " + rig.PIN)
	d.run("pkcs15-init --store-private-key ec.key --auth-id 01 --label ec --id 32 --pin " + rig.PIN)
	d.run("vcard key import own.key --label own")
	d.expectSignature("31", "SHA256-RSA-PKCS", "rsa.pub")
	d.expectSignature("32", "ECDSA", "ec.pub")
	d.expectSignature("03", "ECDSA", "own.pub")
	d.Expect(d.ServeLog(), "PUT DATA")
	d.expectNowhere(secrets)

	// The search does find what the card keeps in clear, which a private data object is.
	d.WriteFile("note", secrets[0])
	d.run("pkcs11-tool" + login + "--write-object note --type data --label note --private")
	if !holds([]byte(d.files()), secrets[0]) {
		t.Error("the search misses a data object, so it proves nothing")
	}
}

func TestNoKeyIsLostWhenMiddlewareIsCutOff(t *testing.T) {
	d := newDesk(t, rig.NoServe())
	for _, label := range []string{"doomed-key", "second", "third"} {
		d.run("vcard key generate --label " + label)
	}
	d.Serve()

	// As OpenSC deletes a key, but it stops within the record that moves up.
	c := d.connect()
	c.succeed("00A4020C 02 4B03", "00E40000", "00A4020C 02 4402")
	records, _ := pkcs15.Split(c.Transmit([]byte{0x00, 0xB0, 0x00, 0x00, 0x00}))
	written := slices.Concat(records[0], records[1], records[3][:20])
	c.succeed(fmt.Sprintf("00D60000 %02X %X", len(written), written))
	c.Close()
	d.KillServe()

	want := []string{"second 04 p256 generated CN=second", "third 05 p256 generated CN=third"}
	d.expectKeys(want...)
	d.Serve()
	if dump := d.dump(); strings.Count(dump, "Private EC Key") != 4 {
		t.Fatalf("OpenSC shows:\n%s", dump)
	}
	d.expectCertifiedSignature("04")
	d.expectCertifiedSignature("05")

	// A key that was generated, and whose record was never written.
	c = d.connect()
	c.succeed("00E00000 12 6210 81020100 820122 83024B70 86031111FF", "00460000")
	c.Reset()
	c.Close()
	d.Expect(d.dump(), "Private EC Key [recovered-4b70]")
	d.run("vcard key csr recovered-4b70")
}
