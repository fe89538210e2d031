package national_test

import (
	"bytes"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"vcard/internal/must"
	"vcard/test/rig"
)

var (
	estonianAuth = key{slot: "0", id: "01"}
	estonianSign = key{slot: "1", id: "02"}
	belgianAuth  = key{slot: "0", id: "02"}
	belgianSign  = key{slot: "0", id: "03"}
)

func TestOpenSCUsesTheEstonianCard(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.Init("--profile", "esteid2018", "--name", "Jüri Õunapuu"))
	r.Expect(r.Run("opensc-tool", "--name"), "EstEID 2018")
	r.Expect(r.Run("pkcs15-tool", "--dump"), "[Õunapuu,Jüri,30001010004]", "Isikutuvastus", "Allkirjastamine", "PIN1", "PIN2", "PUK")
	checkUsages(t, estonianAuth.certificate(r), estonianSign.certificate(r))

	estonianAuth.checkSignature(t, r, rig.PIN)
	estonianSign.checkSignature(t, r, rig.SignaturePIN)
	r.Expect(r.TrySign("ECDSA", "public.pem", estonianSign.flags(rig.PIN)...).Output, "CKR_PIN_INCORRECT")

	peer := must.Get(ecdh.P384().GenerateKey(rand.Reader))
	r.WriteFile("peer", must.Get(x509.MarshalPKIXPublicKey(peer.PublicKey())))
	r.Run("pkcs11-tool", "--id", estonianAuth.id, "--pin", rig.PIN, "--derive", "--mechanism", "ECDH1-DERIVE", "--input-file", "peer", "--output-file", "secret")
	own := must.Get(estonianAuth.certificate(r).PublicKey.(*ecdsa.PublicKey).ECDH())
	if !bytes.Equal(r.ReadFile("secret"), must.Get(peer.ECDH(own))) {
		t.Error("the card and its peer agree on different secrets")
	}

	checkChangeAndUnblock(t, r, estonianAuth, "01", rig.PIN)
	r.Run("pkcs15-tool", "--verify-pin", "--auth-id", "02", "--pin", rig.SignaturePIN)
	checkChangeAndUnblock(t, r, estonianSign, "02", rig.SignaturePIN)
}

func TestOpenSCUsesTheBelgianCard(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.Init("--profile", "belpic17", "--name", "Zoë D'Haen"))
	r.Expect(r.Run("opensc-tool", "--name"), "Belpic")
	r.Expect(r.Run("pkcs15-tool", "--dump"), "[BELPIC]", "[Basic PIN]", "[Authentication]", "[Signature]")
	checkUsages(t, belgianAuth.certificate(r), belgianSign.certificate(r))
	// The driver refuses the signature key, whatever the card does.
	belgianAuth.checkSignature(t, r, rig.PIN)
	checkChangeAndUnblock(t, r, belgianAuth, "01", rig.PIN)
}

// checkUsages looks for what Web eID tells the two certificates apart by.
func checkUsages(t *testing.T, auth, sign *x509.Certificate) {
	t.Helper()
	if auth.KeyUsage&(x509.KeyUsageDigitalSignature|x509.KeyUsageContentCommitment) != x509.KeyUsageDigitalSignature ||
		!slices.Contains(auth.ExtKeyUsage, x509.ExtKeyUsageClientAuth) {
		t.Errorf("the authentication certificate has the usages %b and %v", auth.KeyUsage, auth.ExtKeyUsage)
	}
	if sign.KeyUsage != x509.KeyUsageContentCommitment {
		t.Errorf("the signature certificate has the usages %b", sign.KeyUsage)
	}
}

func checkChangeAndUnblock(t *testing.T, r *rig.Rig, guarded key, authID, pin string) {
	t.Helper()
	const longest, unblocked = "123456789012", "97531"
	r.Run("pkcs15-tool", "--change-pin", "--auth-id", authID, "--pin", pin, "--new-pin", longest)
	guarded.checkSignature(t, r, longest)
	for range 3 {
		r.Expect(r.Fail("pkcs15-tool", "--verify-pin", "--auth-id", authID, "--pin", pin), "incorrect")
	}
	r.Expect(r.Fail("pkcs15-tool", "--verify-pin", "--auth-id", authID, "--pin", longest), "blocked")
	r.Fail("pkcs15-tool", "--unblock-pin", "--auth-id", authID, "--puk", "00000000", "--new-pin", unblocked)
	r.Run("pkcs15-tool", "--unblock-pin", "--auth-id", authID, "--puk", rig.PUK, "--new-pin", unblocked)
	guarded.checkSignature(t, r, unblocked)
}

func TestEidenvShowsTheHolder(t *testing.T) {
	t.Parallel()
	// Every field is as long as it may be, since eidenv's buffers are what sets the limits.
	fill := func(text string, size int) string { return text + strings.Repeat("x", size-len(text)) }
	given, surname, street, town := fill("Zoë", 75), fill("D'Haen ", 90), fill("Rue du Test ", 60), fill("Liège", 40)
	r := rig.New(t, rig.Init("--profile", "belpic18", "--name", given+" "+surname, "--surname", surname, "--id-number", "01.03.31-002.80",
		"--street", street, "--postcode", "4000", "--town", town, "--birth-place", fill("TEST", 60), "--nationality", fill("TEST", 30)))
	// On any Belgian card eidenv 0.23 fails with status 1, and Debian's build overwrites the street that it has read.
	r.Expect(r.Try("eidenv").Stdout, "BELPIC_NAME: "+surname+"\n", "BELPIC_FIRSTNAMES: "+given+"\n", "BELPIC_BIRTHDATE: 31 MARS 1901\n", "BELPIC_SEX: F\n",
		"BELPIC_ZIPCODE: 4000\n", "BELPIC_MUNICIPALITY: "+town+"\n")

	r = rig.New(t, rig.Init("--profile", "belpic17"))
	r.Expect(r.Try("eidenv").Stdout, "BELPIC_NAME: CARDHOLDER\n", "BELPIC_FIRSTNAMES: TEST\n", "BELPIC_NATIONALNUMBER: 00010100173\n")
}

func TestImportedCertificateGetsPastTheFileCache(t *testing.T) {
	t.Parallel()
	for profile, auth := range map[string]key{"esteid2018": estonianAuth, "belpic17": belgianAuth} {
		t.Run(profile, func(t *testing.T) {
			t.Parallel()
			r := rig.New(t, rig.Init("--profile", profile))
			// Newer releases cache these cards' files unasked.
			cache := t.TempDir()
			r = r.With("OPENSC_CONF=" + r.WriteFile("opensc.conf", []byte(
				`app default { framework pkcs15 { use_file_caching = yes; file_cache_dir = "`+cache+`"; } }`)))
			old := auth.certificate(r)
			if len(must.Get(os.ReadDir(cache))) == 0 {
				t.Fatal("OpenSC cached nothing")
			}
			for range 2 {
				renewed := certify(old)
				r.Run("vcard", "cert", "import", r.WriteFile("renewed.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: renewed})))
				if !bytes.Equal(auth.certificate(r).Raw, renewed) {
					t.Fatal("OpenSC still shows the certificate from before")
				}
			}
			auth.checkSignature(t, r, rig.PIN)
		})
	}
}

// certify returns a new certificate for the key of an old one.
func certify(old *x509.Certificate) []byte {
	caKey := must.Get(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{RawSubject: old.RawSubject, KeyUsage: old.KeyUsage, NotBefore: old.NotBefore, NotAfter: time.Now().AddDate(1, 0, 0)}
	return must.Get(x509.CreateCertificate(rand.Reader, template, &x509.Certificate{Subject: pkix.Name{CommonName: "TEST CA"}}, old.PublicKey, caKey))
}
