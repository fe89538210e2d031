package apps_test

import (
	"crypto/x509"
	"encoding/pem"
	"os"
	"testing"

	"vcard/internal/must"
	"vcard/test/rig"
)

func TestMain(m *testing.M) { os.Exit(rig.Main(m)) }

// applications are run on a card of each key type.
var applications = []struct {
	name string
	test func(*user)
}{
	{"TLS", authenticatesWithTLS},
	{"OpenSSH", logsInWithSSH},
	{"Java", signsWithJava},
	{"CMS signature", signsCMS},
	{"CMS decryption", decryptsCMS},
	{"PDF", signsPDF},
}

func TestApplications(t *testing.T) {
	t.Parallel()
	for _, keyType := range []string{"p256", "p384", "rsa2048", "rsa3072"} {
		t.Run(keyType, func(t *testing.T) {
			t.Parallel()
			u := newUser(t, keyType)
			u.follow("nss-database", noPIN)
			for _, application := range applications {
				u.subtest(application.name, application.test)
			}
		})
	}
}

func orFatal[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		must.Succeed(t, err)
		return value
	}
}

func parseCertificate(t testing.TB, text []byte) *x509.Certificate {
	t.Helper()
	block, _ := pem.Decode(text)
	if block == nil {
		t.Fatalf("no certificate in %q", text)
	}
	return orFatal(x509.ParseCertificate(block.Bytes))(t)
}
