package manage_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"vcard/test/rig"
)

// tpmMemory describes all that the TPM keeps: its handles of each kind, and the size of its saved state.
func (d desk) tpmMemory() string {
	handles := append(d.TPM.Stored(d.t), d.TPM.Loaded(d.t)...)
	state, err := os.Stat(filepath.Join(d.TPM.StateDir, "tpm2-00.permall"))
	d.check(err)
	return fmt.Sprintf("%X %d", handles, state.Size())
}

// expectShown counts the private keys, public keys and certificates that the PKCS #11 module shows.
func (d desk) expectShown(want ...int) {
	d.t.Helper()
	objects := d.run("pkcs11-tool" + login + "--list-objects")
	for i, class := range []string{"Private Key Object", "Public Key Object", "Certificate Object"} {
		if got := strings.Count(objects, class); got != want[i] {
			d.t.Errorf("of %d keys, OpenSC shows %d of %q, want %d", want[0], got, class, want[i])
		}
	}
}

func TestHundredKeysAndTheLimitsOfOpenSC(t *testing.T) {
	d := newDesk(t, rig.NoServe())
	before := d.tpmMemory()
	keys := 2
	growTo := func(count int) (warnings string) {
		for ; keys < count; keys++ {
			result := d.Try("vcard", "key", "generate", "--label", fmt.Sprint("key-", keys+1))
			if warnings = result.Stderr; result.Status != 0 {
				t.Fatal(result.Output)
			}
		}
		return warnings
	}
	if warnings := growTo(30); strings.Contains(warnings, "warning") {
		t.Errorf("30 keys: %s", warnings)
	}
	d.Expect(growTo(31), "warning:", "past 32")
	d.Expect(growTo(41), "warning:", "123 objects", "at most 128")
	growTo(42)
	d.Serve()
	d.expectShown(42, 42, 42)
	growTo(43)
	d.expectShown(43, 43, 42)
	if count := strings.Count(d.run("pkcs15-tool --list-keys"), "Private EC Key"); count != 32 {
		t.Errorf("pkcs15-tool lists %d keys", count)
	}
	d.StopServe()

	growTo(100)
	if after := d.tpmMemory(); after != before {
		t.Errorf("the TPM held %s, and with 100 keys %s", before, after)
	}
	if count := strings.Count(d.run("vcard key list"), "self-signed"); count != 100 {
		t.Errorf("vcard lists %d keys with certificates", count)
	}
	d.Serve()
	d.expectShown(100, 28, 0)
	d.expectCertifiedSignature("1c")
	// Without its public half, the module misreports the size of an EC key's signature. pkcs15-crypt does not use the module.
	d.WriteFile("last.pem", []byte(d.run("vcard cert export key-100")))
	d.WriteFile("digest", make([]byte, 32))
	d.run("pkcs15-crypt --sign --key 64 --sha-256 --signature-format openssl -i digest -o signature --pin " + rig.PIN)
	d.run("openssl pkeyutl -verify -certin -inkey last.pem -in digest -sigfile signature")

	// Past 32 certificates OpenSC writes each new one over its last, but never over one of ours.
	d.makeSoftwareKey("ca", newECKey)
	for _, id := range []string{"aa", "bb"} {
		d.run("pkcs15-init --store-certificate ca.crt --pin " + rig.PIN + " --id " + id)
	}
	if count := strings.Count(d.explore("cd 5015", "ls"), "\n 43"); count != 1 {
		t.Errorf("OpenSC made %d files for two certificates", count)
	}
	if count := strings.Count(d.run("vcard key list"), "self-signed"); count != 100 {
		t.Errorf("%d keys still have their certificates", count)
	}
}

func TestFullCardRefusesAndRecovers(t *testing.T) {
	d := newDesk(t)
	c := d.connect()
	id := 0x7000
	for size := 0x7FFF; size >= 0x80; size /= 4 {
		for ; ; id++ {
			response := c.Send(fmt.Sprintf("00E00000 12 6210 8002%04X 820101 8302%04X 8603011FFF", size, id))
			if response == "6A84" {
				break
			} else if response != "9000" || id > 0x7040 {
				t.Fatalf("file %04X of %d bytes: %s", id, size, response)
			}
		}
	}
	c.Close()
	d.WriteFile("note", make([]byte, 1000))
	d.refuse("pkcs15-init --store-data note --label note --pin "+rig.PIN, "Not enough memory on card")
	d.refuse("vcard key generate --label more", "the card is full", "vcard key delete")
	d.expectCertifiedSignature("01")

	d.connect().succeed("00A4020C 02 7000", "00E40000")
	d.run("vcard key generate --label more")
}
