package catalog_test

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"image"
	"image/jpeg"
	"slices"
	"strconv"
	"strings"
	"testing"

	"vcard/internal/must"
	"vcard/pkcs15"
	"vcard/profile"
)

const belpicFolder, identityFolder = 0xDF00, 0xDF01

func fieldsOf(file []byte) map[byte]string {
	fields := map[byte]string{}
	for len(file) > 0 {
		end := 2 + int(file[1])
		fields[file[0]], file = string(file[2:end]), file[end:]
	}
	return fields
}

// These are the checks by which the eID Viewer accepts a card's data.
func TestBelgianFilesAreConsistentAndSigned(t *testing.T) {
	var portrait bytes.Buffer
	if err := jpeg.Encode(&portrait, image.NewGray(image.Rect(0, 0, 150, 195)), nil); err != nil {
		t.Fatal(err)
	}
	for _, test := range []struct {
		name      string
		algorithm x509.SignatureAlgorithm
		hash      func([]byte) string
	}{
		{"belpic17", x509.SHA256WithRSA, func(b []byte) string { sum := sha256.Sum256(b); return string(sum[:]) }},
		{"belpic18", x509.ECDSAWithSHA384, func(b []byte) string { sum := sha512.Sum384(b); return string(sum[:]) }},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := issue(test.name, holder("Zoë D'Haen", "street", "Rue du Test 1", "postcode", "4000", "town", "Liège", "photo", portrait.String()))
			identity, identitySignature := c.read(t, identityFolder, 0x4031), c.read(t, identityFolder, 0x4032)
			address, addressSignature := c.read(t, identityFolder, 0x4033), c.read(t, identityFolder, 0x4034)
			register := must.Get(x509.ParseCertificate(c.read(t, belpicFolder, 0x503C)))
			if err := register.CheckSignature(test.algorithm, identity, identitySignature); err != nil {
				t.Errorf("the identity: %v", err)
			}
			if err := register.CheckSignature(test.algorithm, slices.Concat(address, identitySignature), addressSignature); err != nil {
				t.Errorf("the address: %v", err)
			}
			if got := string(address); got != "\x01\x0dRue du Test 1\x02\x044000\x03\x06Liège" {
				t.Errorf("the address is %q", got)
			}
			if !bytes.Equal(c.read(t, identityFolder, 0x4035), portrait.Bytes()) {
				t.Error("the photo was altered")
			}

			fields := fieldsOf(identity)
			want := map[byte]string{
				0x03: "07.03.2026", 0x04: "07.03.2036", 0x06: c.auth.Certificate.Subject.SerialNumber,
				0x07: "D'Haen", 0x08: "Zoë", 0x11: test.hash(portrait.Bytes()), 0x1A: "",
			}
			if test.name == "belpic18" {
				want[0x1A] = test.hash(c.read(t, identityFolder, 0x4040))
			}
			for tag, value := range want {
				if fields[tag] != value {
					t.Errorf("field %02X is %q, want %q", tag, fields[tag], value)
				}
			}
			if info := must.Get(pkcs15.ParseTokenInfo(c.read(t, belpicFolder, 0x5032))); string(info.Serial) != fields[2] {
				t.Errorf("the chip number is %X in TokenInfo and %X in the identity", info.Serial, fields[2])
			}
			if number := must.Get(strconv.Atoi(fields[1])); len(fields[1]) != 12 || number/100%97 != number%100%97 {
				t.Errorf("the card number %s fails its check", fields[1])
			}
		})
	}
}

func TestBirthAndSexComeFromTheNationalNumber(t *testing.T) {
	for number, want := range map[string]string{
		"00010100173":     "01 JAN  1900 M",
		"00010100105":     "01 JAN  2000 M",
		"01.03.31-002.80": "31 MARS 1901 F",
		"02481500124":     "15 AOUT 1902 M",
	} {
		fields := fieldsOf(issue("belpic18", holder("", "id-number", number)).read(t, identityFolder, 0x4031))
		if got := fields[0x0C] + " " + fields[0x0D]; got != want {
			t.Errorf("%s gives %q, want %q", number, got, want)
		}
	}
}

func TestTheDefaultPhotoFitsARealCard(t *testing.T) {
	photo := issue("belpic18", profile.Holder{}).read(t, identityFolder, 0x4035)
	if bounds := must.Get(jpeg.Decode(bytes.NewReader(photo))).Bounds(); bounds.Dx() != 140 || bounds.Dy() != 200 || len(photo) > 3064 {
		t.Errorf("the photo has %v pixels in %d bytes", bounds.Size(), len(photo))
	}
}

func (c card) authorities(t *testing.T) string {
	var listed []string
	records, _ := pkcs15.Split(c.read(t, belpicFolder, 0x5037))
	for _, record := range records {
		if entry := must.Get(pkcs15.ParseCertificate(record)); entry.Authority {
			certificate := must.Get(x509.ParseCertificate(c.read(t, entry.Path[1:]...)))
			listed = append(listed, entry.Label+"="+certificate.Subject.CommonName)
		}
	}
	return strings.Join(listed, ", ")
}

func TestBelgianCardKeepsTheAuthoritiesOfBothKeys(t *testing.T) {
	c := issue("belpic18", profile.Holder{})
	ca := newAuthority("issuing", newAuthority("second root", nil))
	for _, step := range []struct {
		entry profile.Entry
		// length is how much of the chain is imported.
		length int
		want   string
	}{
		{c.auth, 3, "CA=issuing, Root=second root, CA 2=first root"},
		{c.sign, 1, "CA=issuing, Root=second root"},
	} {
		if err := c.SetChain(step.entry.ID, ca.certify(step.entry.Key, pkix.Name{CommonName: "TEST"})[:step.length]); err != nil {
			t.Fatal(err)
		}
		if got := c.authorities(t); got != step.want {
			t.Errorf("after importing for %s: %s, want %s", step.entry.Label, got, step.want)
		}
	}
	if c.Root.Find(belpicFolder, 0x5042) != nil {
		t.Error("the file of a CA that no certificate leads to is left")
	}

	for i := range 7 {
		ca = newAuthority(fmt.Sprint("level ", i), ca)
	}
	if err := c.SetChain(c.auth.ID, ca.certify(c.auth.Key, pkix.Name{})); err == nil || !strings.Contains(err.Error(), "9 CA certificates") {
		t.Errorf("a chain that is too long gives %v", err)
	}
}
