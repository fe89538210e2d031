package apps_test

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/pkcs11"

	"vcard/internal/must"
	"vcard/test/rig"
)

// hashes has each hash's name in openssl and its mechanisms.
var hashes = []struct {
	crypto.Hash
	name                           string
	digest, mgf, ecdsa, pkcs1, pss uint
}{
	{crypto.SHA1, "sha1", pkcs11.CKM_SHA_1, pkcs11.CKG_MGF1_SHA1, pkcs11.CKM_ECDSA_SHA1, pkcs11.CKM_SHA1_RSA_PKCS, pkcs11.CKM_SHA1_RSA_PKCS_PSS},
	{crypto.SHA224, "sha224", pkcs11.CKM_SHA224, pkcs11.CKG_MGF1_SHA224, pkcs11.CKM_ECDSA_SHA224, pkcs11.CKM_SHA224_RSA_PKCS, pkcs11.CKM_SHA224_RSA_PKCS_PSS},
	{crypto.SHA256, "sha256", pkcs11.CKM_SHA256, pkcs11.CKG_MGF1_SHA256, pkcs11.CKM_ECDSA_SHA256, pkcs11.CKM_SHA256_RSA_PKCS, pkcs11.CKM_SHA256_RSA_PKCS_PSS},
	{crypto.SHA384, "sha384", pkcs11.CKM_SHA384, pkcs11.CKG_MGF1_SHA384, pkcs11.CKM_ECDSA_SHA384, pkcs11.CKM_SHA384_RSA_PKCS, pkcs11.CKM_SHA384_RSA_PKCS_PSS},
	{crypto.SHA512, "sha512", pkcs11.CKM_SHA512, pkcs11.CKG_MGF1_SHA512, pkcs11.CKM_ECDSA_SHA512, pkcs11.CKM_SHA512_RSA_PKCS, pkcs11.CKM_SHA512_RSA_PKCS_PSS},
}

// The cards take turns, because the module is loaded into this process and reads the reader's address once.
func TestMechanisms(t *testing.T) {
	t.Parallel()
	for _, keyType := range []string{"p256", "p384"} {
		t.Run(keyType, func(t *testing.T) { testEC(t, keyType) })
	}
	for _, keyType := range []string{"rsa2048", "rsa3072"} {
		t.Run(keyType, func(t *testing.T) { testRSA(t, keyType) })
	}
}

// token is a logged-in session of OpenSC's module.
type token struct {
	*rig.Rig
	t       *testing.T
	module  *pkcs11.Ctx
	slot    uint
	session pkcs11.SessionHandle
}

func openToken(t *testing.T, r *rig.Rig) *token {
	t.Helper()
	// t.Setenv is not for parallel tests. These do no harm to the others, whose rigs replace them.
	name, address, _ := strings.Cut(r.PCSCD.Env(), "=")
	must.Succeed(t, errors.Join(os.Setenv(name, address), os.Setenv("XDG_CACHE_HOME", r.Path("cache")), os.Unsetenv("OPENSC_CONF")))
	paths := orFatal(filepath.Glob("/usr/lib/*/opensc-pkcs11.so"))(t)
	if len(paths) == 0 {
		t.Fatal("opensc-pkcs11.so is not installed")
	}
	module := pkcs11.New(paths[0])
	if module == nil {
		t.Fatalf("cannot load %s", paths[0])
	}
	t.Cleanup(module.Destroy)
	must.Succeed(t, module.Initialize())
	t.Cleanup(func() { must.Succeed(t, module.Finalize()) })
	slots := orFatal(module.GetSlotList(true))(t)
	if len(slots) != 1 {
		t.Fatalf("the module shows %d tokens, want 1", len(slots))
	}
	session := orFatal(module.OpenSession(slots[0], pkcs11.CKF_SERIAL_SESSION|pkcs11.CKF_RW_SESSION))(t)
	must.Succeed(t, module.Login(session, pkcs11.CKU_USER, rig.PIN))
	return &token{Rig: r, t: t, module: module, slot: slots[0], session: session}
}

func (k *token) find(class uint, label string) pkcs11.ObjectHandle {
	k.t.Helper()
	must.Succeed(k.t, k.module.FindObjectsInit(k.session, []*pkcs11.Attribute{
		pkcs11.NewAttribute(pkcs11.CKA_CLASS, class), pkcs11.NewAttribute(pkcs11.CKA_LABEL, label),
	}))
	found, _, err := k.module.FindObjects(k.session, 2)
	must.Succeed(k.t, errors.Join(err, k.module.FindObjectsFinal(k.session)))
	if len(found) != 1 {
		k.t.Fatalf("%d objects of class %d are labelled %s, want 1", len(found), class, label)
	}
	return found[0]
}

func (k *token) attribute(object pkcs11.ObjectHandle, attribute uint) []byte {
	k.t.Helper()
	return orFatal(k.module.GetAttributeValue(k.session, object, []*pkcs11.Attribute{{Type: attribute}}))(k.t)[0].Value
}

// key is a private key on a token.
type key struct {
	token
	handle pkcs11.ObjectHandle
	public crypto.PublicKey
	// certificate is the name of a file, from which openssl takes the public key.
	certificate string
}

func (k *token) key(label string) *key {
	k.t.Helper()
	der := k.attribute(k.find(pkcs11.CKO_CERTIFICATE, label), pkcs11.CKA_VALUE)
	return &key{
		token: *k, handle: k.find(pkcs11.CKO_PRIVATE_KEY, label),
		public: orFatal(x509.ParseCertificate(der))(k.t).PublicKey, certificate: k.WriteFile(label+".der", der),
	}
}

func (k *key) subtest(name string, test func(*key)) {
	k.t.Run(name, func(t *testing.T) {
		view := *k
		view.Rig, view.t = k.For(t), t
		test(&view)
	})
}

func mechanism(kind uint, parameters any) []*pkcs11.Mechanism {
	return []*pkcs11.Mechanism{pkcs11.NewMechanism(kind, parameters)}
}

func (k *key) sign(kind uint, parameters any, input []byte) ([]byte, error) {
	if err := k.module.SignInit(k.session, mechanism(kind, parameters), k.handle); err != nil {
		return nil, err
	}
	return k.module.Sign(k.session, input)
}

func (k *key) decrypt(kind uint, parameters any, cryptogram []byte) ([]byte, error) {
	// The binding first asks for the length. If that fails, OpenSC leaves the session's operation active.
	session := orFatal(k.module.OpenSession(k.slot, pkcs11.CKF_SERIAL_SESSION))(k.t)
	defer func() { must.Succeed(k.t, k.module.CloseSession(session)) }()
	if err := k.module.DecryptInit(session, mechanism(kind, parameters), k.handle); err != nil {
		return nil, err
	}
	return k.module.Decrypt(session, cryptogram)
}

// pkeyutl has openssl apply the public key to the input. Each option is a -pkeyopt.
func (k *key) pkeyutl(operation []string, input []byte, options ...string) []byte {
	k.t.Helper()
	args := append([]string{"pkeyutl", "-certin", "-inkey", k.certificate, "-in", k.WriteFile("input", input)}, operation...)
	for _, option := range options {
		args = append(args, "-pkeyopt", option)
	}
	return []byte(k.Run("openssl", args...))
}

func (k *key) verify(digest, signature []byte, options ...string) {
	k.t.Helper()
	verdict := k.pkeyutl([]string{"-verify", "-sigfile", k.WriteFile("signature", signature)}, digest, options...)
	k.Expect(string(verdict), "Signature Verified Successfully")
}

func (k *key) expectEqual(what string, got, want []byte) {
	k.t.Helper()
	if !bytes.Equal(got, want) {
		k.t.Errorf("%s is\n%x, want\n%x", what, got, want)
	}
}

func (k *key) expectRefusal(what string, want pkcs11.Error, result []byte, err error) {
	k.t.Helper()
	if !errors.Is(err, want) {
		k.t.Errorf("%s gives %x and %v, want %v", what, result, err, want)
	}
}

func sum(hash crypto.Hash, message []byte) []byte {
	state := hash.New()
	state.Write(message)
	return state.Sum(nil)
}

// search calls try until it reports a value that turns up once in 256 tries or more often.
// The chance that this gives up wrongly is below 2^-56.
func search(t testing.TB, what string, try func(attempt int) (found bool)) {
	t.Helper()
	for attempt := range 10_000 {
		if try(attempt) {
			return
		}
	}
	t.Fatalf("found no %s", what)
}
