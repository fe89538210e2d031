package apps_test

import (
	"encoding/json"
	"slices"
	"testing"

	"vcard/internal/must"
	"vcard/test/rig"
)

// expectTries compares the tries left of each PIN, and of the PUK last.
func expectTries(u *user, want ...int) {
	u.t.Helper()
	var status struct {
		PINs []struct {
			Left int `json:"tries_left"`
		}
	}
	must.Succeed(u.t, json.Unmarshal([]byte(u.Run("vcard", "status", "--json")), &status))
	var got []int
	for _, pin := range status.PINs {
		got = append(got, pin.Left)
	}
	if !slices.Equal(got, want) {
		u.t.Fatalf("the tries left are %v, want %v", got, want)
	}
}

func TestWrongPINCostsOneTry(t *testing.T) {
	t.Parallel()
	u, welcome := startSSHD(newUser(t, "p256"))
	u.Expect(u.typing("999999").refused("ssh"), "Permission denied")
	expectTries(u, 2, 10)
	u.Expect(u.follow("ssh", onePIN), welcome)
	expectTries(u, 3, 10)

	// This recipe has a loop.
	u.follow("nss-database", noPIN)
	u.WriteFile("letter.pdf", blankPDF())
	u.Expect(u.typing("999999").begin("pdf-sign")().screen, "Password was not accepted")
	expectTries(u, 2, 10)
}

func TestCardWithASignaturePIN(t *testing.T) {
	t.Parallel()
	u := newUser(t, "p256", rig.Init("--signature-pin"))
	u.follow("nss-database", noPIN)
	u.subtest("TLS", authenticatesWithTLS)
	u.subtest("CMS signature", func(u *user) {
		u.WriteFile("letter.txt", []byte(letter))
		u.adopt("signature-pin").typing(rig.SignaturePIN).follow("cms-sign", twoPINs)
		u.Expect(u.follow("cms-verify", noPIN), "Verification successful")
	})
	u.subtest("OpenSSH", logsInWithSSH)
	u.subtest("ssh-agent", func(u *user) { startAgent(u.adopt("one-pin")) })
	expectTries(u, 3, 3, 10)
}
