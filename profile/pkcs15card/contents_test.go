package pkcs15card

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"vcard/internal/must"
	"vcard/iso7816"
	"vcard/pkcs15"
	"vcard/profile"
)

// softwareCredential is enough for the files, which never use a key.
func softwareCredential(t testing.TB, spec iso7816.KeySpec, usage x509.KeyUsage) profile.Credential {
	t.Helper()
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must.Succeed(t, err)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "TEST"}, KeyUsage: usage}
	der, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	must.Succeed(t, err)
	certificate, err := x509.ParseCertificate(der)
	must.Succeed(t, err)
	return profile.Credential{
		Key:   &iso7816.Key{KeySpec: spec, Public: certificate.RawSubjectPublicKeyInfo},
		Chain: []*x509.Certificate{certificate},
	}
}

func everydayCredential(t testing.TB) profile.Credential {
	t.Helper()
	spec := iso7816.KeySpec{Type: iso7816.P256, Usage: iso7816.UsageSign | iso7816.UsageDecrypt, PIN: pinUser}
	return softwareCredential(t, spec, x509.KeyUsageDigitalSignature)
}

// laidOut is a card with a signature PIN, and a key for each label after its own two.
func laidOut(t testing.TB, labels ...string) contents {
	t.Helper()
	p, err := plan(iso7816.P256, true)
	must.Succeed(t, err)
	root, err := layout(profile.Issuance{
		Serial: make([]byte, profile.SerialLength), PINs: p.PINs,
		Auth: everydayCredential(t), Sign: softwareCredential(t, p.Sign, x509.KeyUsageContentCommitment),
	})
	must.Succeed(t, err)
	c := contents{&iso7816.Image{PINs: p.PINs, Root: root}}
	for _, label := range labels {
		_, err := c.AddKey(label, everydayCredential(t))
		must.Succeed(t, err)
	}
	return c
}

func (c contents) file(id uint16) *iso7816.File { return fileAt(c.image, pathTo(id)) }

func (c contents) copy(t testing.TB) contents {
	t.Helper()
	encoded, err := json.Marshal(c.image)
	must.Succeed(t, err)
	var image iso7816.Image
	must.Succeed(t, json.Unmarshal(encoded, &image))
	return contents{&image}
}

// summary has a line for each key, in the order of their IDs.
func (c contents) summary(t testing.TB) (lines []string) {
	t.Helper()
	entries, err := c.Keys()
	must.Succeed(t, err)
	for _, e := range entries {
		lines = append(lines, fmt.Sprintf("%x %s sign=%t certified=%t", e.ID, e.Label, e.NonRepudiation, e.Certificate != nil))
	}
	slices.Sort(lines)
	return lines
}

func TestNewCardListsItsTwoKeys(t *testing.T) {
	c := laidOut(t)
	want := []string{"01 auth sign=false certified=true", "02 sign sign=true certified=true"}
	if got := c.summary(t); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
	sign := readDirectory(c.file(idPrKDF), pkcs15.ParseKey).values()[1]
	if sign.UserConsent != 1 || !bytes.Equal(sign.AuthID, []byte{pinSignature}) || sign.Usage != pkcs15.NonRepudiation {
		t.Errorf("the signing key is %+v", sign)
	}
	for id, want := range map[uint16]iso7816.Usage{0x4B01: iso7816.UsageSign | iso7816.UsageDecrypt, 0x4B02: iso7816.UsageSign, 0x4B03: 0} {
		if usage, listed := keyUsage(c.image, id); usage != want || listed != (want != 0) {
			t.Errorf("key %04X has the usage %d, listed %t", id, usage, listed)
		}
	}
	if repair(c.image) || len(c.Warnings()) > 0 {
		t.Error("a new card needs repair, or has a warning")
	}
}

func TestDeleteUndoesAddAndKeepsUnknownRecords(t *testing.T) {
	c := laidOut(t)
	gost := pkcs15.Key{ID: []byte{0x70}, EC: true, Path: pathTo(0x7777)}.Marshal()
	gost[0] = 0xA4
	for _, id := range []uint16{idPrKDF, idPuKDF, idCDF} {
		c.file(id).Data = slices.Concat(gost, c.file(id).Data)
	}
	before := c.copy(t)
	entry, err := c.AddKey("työ", everydayCredential(t))
	must.Succeed(t, err)
	if !bytes.Equal(entry.ID, []byte{3}) || entry.Certificate == nil {
		t.Errorf("added %+v", entry)
	}
	must.Succeed(t, c.DeleteKey(entry.ID))
	if !reflect.DeepEqual(c.copy(t).image.Root, before.image.Root) || c.image.Changes != 2 {
		t.Errorf("the files differ from before, after %d changes", c.image.Changes)
	}
}

func TestSetChainReplacesTheCertificateAndKeepsEachCAOnce(t *testing.T) {
	c := laidOut(t)
	entries, err := c.Keys()
	must.Succeed(t, err)
	authority := everydayCredential(t).Chain[0]
	for _, entry := range entries {
		must.Succeed(t, c.SetChain(entry.ID, []*x509.Certificate{entry.Certificate, authority}))
	}
	if records := readDirectory(c.file(idCDF), pkcs15.ParseCertificate).values(); len(records) != 3 {
		t.Errorf("the CDF has %+v", records)
	}
	if c.SetChain(entries[0].ID, []*x509.Certificate{entries[1].Certificate}) == nil {
		t.Error("a key took another's certificate")
	}
}

func TestRecordsCannotAimDeletionAtOtherFiles(t *testing.T) {
	c := laidOut(t, "doomed")
	for _, path := range []pkcs15.Path{pathTo(idODF), pathTo(0x4B01), pathTo(), {iso7816.MF}} {
		c.file(idCDF).Data = append(c.file(idCDF).Data, pkcs15.Certificate{ID: []byte{3}, Path: path}.Marshal()...)
	}
	must.Succeed(t, c.DeleteKey([]byte{3}))
	if c.file(idODF) == nil || len(c.summary(t)) != 2 {
		t.Errorf("left %q", c.summary(t))
	}
}

func TestDeleteNeitherGuessesNorPretends(t *testing.T) {
	c := laidOut(t, "third")
	c.file(0x4B01).Access.Delete = iso7816.Never
	if c.copy(t).DeleteKey([]byte{1}) == nil {
		t.Error("reported the deletion of a key whose file cannot be deleted")
	}
	keys := readDirectory(c.file(idPrKDF), pkcs15.ParseKey).values()
	keys[2].ID = keys[1].ID
	c.file(idPrKDF).Data = slices.Concat(keys[0].Marshal(), keys[1].Marshal(), keys[2].Marshal())
	if err := c.DeleteKey(keys[1].ID); err == nil || len(c.summary(t)) != 3 {
		t.Errorf("deleting an ID that two keys have: %v", err)
	}
}

func TestUnfitLabelsAreRefused(t *testing.T) {
	c := laidOut(t)
	for label, want := range map[string]string{
		"auth": "already has", " ": "empty", "a\x1b[2J": "control", "\xFF": "UTF-8", strings.Repeat("ä", 128): "256 bytes",
	} {
		if _, err := c.AddKey(label, everydayCredential(t)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("label %q: %v", label, err)
		}
	}
}

func TestCardFillsUpAndWarnsOnTheWay(t *testing.T) {
	c := laidOut(t)
	credential := everydayCredential(t)
	for keys := 3; keys <= rangeSize; keys++ {
		_, err := c.AddKey(fmt.Sprint("key ", keys), credential)
		must.Succeed(t, err)
		if want, pinned := map[int]int{30: 0, 31: 1, 40: 1, 41: 2}[keys]; pinned && len(c.Warnings()) != want {
			t.Errorf("%d keys warn of %q", keys, c.Warnings())
		}
	}
	if _, err := c.AddKey("one more", credential); !errors.Is(err, iso7816.ErrFull) {
		t.Errorf("past the last key file: %v", err)
	}
}
