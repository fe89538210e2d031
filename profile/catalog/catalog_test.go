package catalog_test

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"slices"
	"strings"
	"testing"

	"vcard/internal/must"
	"vcard/iso7816"
	"vcard/profile"
	"vcard/profile/catalog"
)

func TestLookup(t *testing.T) {
	if first := catalog.All()[0].Name; first != "pkcs15" {
		t.Errorf("the default is %s", first)
	}
	for _, p := range catalog.All() {
		if found, err := catalog.Lookup(p.Name); err != nil || found.Description != p.Description {
			t.Errorf("Lookup(%s) = %v, %v", p.Name, found, err)
		}
	}
	if _, err := catalog.Lookup("esteid"); err == nil || !strings.Contains(err.Error(), "esteid2018, esteid2025") {
		t.Errorf("an unknown name gives %v, which does not list the known ones", err)
	}
}

// One flag serves every profile that has the field.
func TestFieldsOfOneNameAreAlike(t *testing.T) {
	seen := map[string]profile.Field{}
	for _, p := range catalog.All() {
		for _, field := range p.Fields {
			if other, ok := seen[field.Name]; ok && other != field {
				t.Errorf("%s has %v, and another profile %v", p.Name, field, other)
			}
			seen[field.Name] = field
		}
	}
}

func TestPlanRefusesWhatClientsDoNotKnow(t *testing.T) {
	eachNational(t, func(t *testing.T, p *profile.Profile) {
		if _, err := p.Plan(iso7816.P256, false); err == nil {
			t.Error("a P-256 key is accepted")
		}
		plan, err := p.Plan(p.KeyTypes[0], true)
		if strings.HasPrefix(p.Name, "belpic") {
			if err == nil {
				t.Error("a signature PIN is accepted")
			}
		} else if err != nil || len(plan.PINs) != 3 || plan.PINs[1].Role != iso7816.RoleSignature || plan.Sign.PIN != plan.PINs[1].Reference {
			t.Errorf("with a signature PIN: %+v, %v", plan, err)
		}
	})
}

func TestKeysAreFixed(t *testing.T) {
	eachNational(t, func(t *testing.T, p *profile.Profile) {
		c := issue(p.Name, profile.Holder{})
		if c.auth.Label != "auth" || c.auth.NonRepudiation || c.sign.Label != "sign" || !c.sign.NonRepudiation {
			t.Errorf("the keys are %+v and %+v", c.auth, c.sign)
		}
		_, err := c.AddKey("third", profile.Credential{Key: c.auth.Key})
		if !errors.Is(err, profile.ErrFixedKeys) || !errors.Is(c.DeleteKey(c.auth.ID), profile.ErrFixedKeys) {
			t.Error("keys can be added or deleted")
		}
	})
}

func TestNewCertificateChangesWhatOpenSCCachesBy(t *testing.T) {
	cacheKeys := map[string][]uint16{
		"esteid2018": {0xD003}, "esteid2025": {0xDFDD, 0x5007}, "fineid4": {0x5032},
		"belpic17": {0xDF00, 0x5032}, "belpic18": {0xDF00, 0x5032},
	}
	eachNational(t, func(t *testing.T, p *profile.Profile) {
		c := issue(p.Name, profile.Holder{})
		seen := map[string]bool{string(c.read(t, cacheKeys[p.Name]...)): true}
		for i, entry := range []profile.Entry{c.auth, c.sign, c.auth} {
			chain := newAuthority("CA", nil).certify(entry.Key, pkix.Name{CommonName: "TEST"})
			if err := c.SetChain(entry.ID, chain); err != nil {
				t.Fatal(err)
			}
			if !must.Get(c.Keys())[i%2].Certificate.Equal(chain[0]) || int(c.Changes) != i+1 {
				t.Errorf("change %d is not on the card, or not counted", i)
			}
			if !holds(c.Root, chain[1].Raw) {
				t.Errorf("change %d lost its CA's certificate", i)
			}
			key := string(c.read(t, cacheKeys[p.Name]...))
			if seen[key] {
				t.Errorf("change %d leaves %q as it once was", i, key)
			}
			seen[key] = true
		}
	})
}

func holds(file *iso7816.File, data []byte) bool {
	return bytes.Equal(file.Data, data) || slices.ContainsFunc(file.Children, func(child *iso7816.File) bool { return holds(child, data) })
}

func padded(key *iso7816.Key, size int) []*x509.Certificate {
	template := &x509.Certificate{ExtraExtensions: []pkix.Extension{{Id: []int{2, 999, 1}, Value: make([]byte, size)}}}
	return newAuthority("CA", nil).sign(template, must.Get(x509.ParsePKIXPublicKey(key.Public)))
}

func TestUnfitChainsAreRefused(t *testing.T) {
	eachNational(t, func(t *testing.T, p *profile.Profile) {
		c := issue(p.Name, profile.Holder{})
		for cause, err := range map[string]error{
			"not for key":    c.SetChain(c.auth.ID, []*x509.Certificate{c.sign.Certificate}),
			"no key with ID": c.SetChain([]byte{9}, []*x509.Certificate{c.auth.Certificate}),
			"no certificate": c.SetChain(c.auth.ID, nil),
			"hold 32767":     c.SetChain(c.auth.ID, padded(c.auth.Key, iso7816.MaxFileSize)),
		} {
			if err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("got %v, want %q", err, cause)
			}
		}
		if !bytes.Equal(must.Get(c.Keys())[0].Certificate.Raw, c.auth.Certificate.Raw) {
			t.Error("the certificate changed")
		}
	})
}

func TestWarningOfACertificateThatOpenSCCutsShort(t *testing.T) {
	c := issue("esteid2018", profile.Holder{})
	if warnings := c.Warnings(); len(warnings) > 0 {
		t.Errorf("a new card has the warnings %q", warnings)
	}
	if err := c.SetChain(c.sign.ID, padded(c.sign.Key, 1536)); err != nil {
		t.Fatal(err)
	}
	if warnings := c.Warnings(); len(warnings) != 1 || !strings.Contains(warnings[0], "of sign") || !strings.Contains(warnings[0], "1536") {
		t.Errorf("the warnings are %q", warnings)
	}
}
