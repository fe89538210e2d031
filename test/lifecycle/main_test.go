// Package lifecycle_test takes cards through their lives with Debian's pcscd, vpcd and OpenSC, unconfigured.
package lifecycle_test

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"vcard/test/rig"
)

func TestMain(m *testing.M) { os.Exit(rig.Main(m)) }

// The IDs of a new card's keys.
const (
	authKey = "01"
	signKey = "02"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// signs has OpenSC sign with a key, and OpenSSL verify that under the key's certificate.
func signs(r *rig.Rig, id, pin string) {
	r.WriteFile("message", []byte("TEST message for key "+id))
	r.WriteFile("signature", nil)
	slot := []string{"--slot-index", "0"}
	if r.Reader() != "Virtual PCD 00 00" {
		slot = []string{"--slot", "4"}
	}
	r.Run("pkcs15-tool", "--reader", r.Reader(), "--read-certificate", id, "--output", "certificate.pem")
	public := r.Run("openssl", "x509", "-in", "certificate.pem", "-noout", "-text", "-pubkey")
	r.WriteFile("public.pem", []byte(public))
	mechanism := "ECDSA-SHA256"
	if strings.Contains(public, "rsaEncryption") {
		mechanism = "SHA256-RSA-PKCS"
	}
	if pin == rig.SignaturePIN {
		slot = []string{"--slot", "1"}
	}
	r.Run("pkcs11-tool", append(slot, "--pin", pin, "--sign", "--id", id, "-m", mechanism, "-f", "openssl", "-i", "message", "-o", "signature")...)
	r.Expect(r.Run("openssl", "dgst", "-sha256", "-verify", "public.pem", "-signature", "signature", "message"), "Verified OK")
}

type status struct {
	Serial string
	Pins   []struct {
		Label     string
		TriesLeft int `json:"tries_left"`
	}
}

func readStatus(t *testing.T, r *rig.Rig) (s status) {
	t.Helper()
	check(t, json.Unmarshal([]byte(r.Run("vcard", "status", "--json")), &s))
	return s
}

// verifyCommand is VERIFY in the pkcs15 profile.
func verifyCommand(reference int, pin string) string {
	return fmt.Sprintf("002000%02X08%X%s", reference, pin, strings.Repeat("FF", 8-len(pin)))
}

// askLogin is the empty VERIFY, which answers 9000 under a login and else gives the tries left.
const askLogin = "00200001"

func exchange(t *testing.T, card *rig.Connection, command, wantStatus string) {
	t.Helper()
	if response := card.Send(command); !strings.HasSuffix(response, wantStatus) {
		t.Fatalf("%s: got %s, want %s", command, response, wantStatus)
	}
}

// capability asks the TPM itself. swtpm lets us in only once serve has let go of it.
func capability(t *testing.T, r *rig.Rig, kind tpm2.TPMCap, first uint32) tpm2.TPMUCapabilities {
	t.Helper()
	tpm, err := r.TPM.Open()
	check(t, err)
	defer func() { check(t, tpm.Close()) }()
	response, err := tpm2.GetCapability{Capability: kind, Property: first, PropertyCount: 64}.Execute(tpm)
	check(t, err)
	return response.CapabilityData.Data
}

func handles(t *testing.T, r *rig.Rig, kind tpm2.TPMHT) []tpm2.TPMHandle {
	t.Helper()
	data := capability(t, r, tpm2.TPMCapHandles, uint32(kind)<<24)
	list, err := data.Handles()
	check(t, err)
	return list.Handle
}
