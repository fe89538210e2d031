package apps_test

import (
	"crypto/tls"
	"testing"
)

// The agent keeps its session and signs, while another application logs in, uses a key and logs out.
func TestTwoApplicationsAtOnce(t *testing.T) {
	t.Parallel()
	for _, keyType := range []string{"p256", "rsa2048"} {
		t.Run(keyType, func(t *testing.T) {
			t.Parallel()
			u, sshWelcome := startAgent(newUser(t, keyType))
			makeSiteKey(u)
			visitor, siteWelcome := startSite(u, tls.VersionTLS13)
			u.WriteFile("letter.txt", []byte(letter))
			u.follow("cms-encrypt", noPIN)
			for range 3 {
				for recipe, want := range map[string]string{"gnutls": siteWelcome, "cms-decrypt": letter} {
					ssh, other := u.begin("ssh-with-agent"), visitor.begin(recipe)
					u.Expect(u.succeeded("ssh-with-agent", noPIN, ssh()), sshWelcome)
					u.Expect(u.succeeded(recipe, onePIN, other()), want)
				}
			}
		})
	}
}
