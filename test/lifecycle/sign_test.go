package lifecycle_test

import (
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"vcard/test/rig"
)

func TestOpenSCUsesEachKeyType(t *testing.T) {
	t.Parallel()
	for _, keyType := range []string{"p256", "p384", "rsa2048", "rsa3072"} {
		t.Run(keyType, func(t *testing.T) {
			t.Parallel()
			r := rig.New(t, rig.Init("--key", keyType, "--label", "Jüri's TEST card"))
			dump := r.Try("pkcs15-tool", "--dump")
			r.Expect(dump.Stdout, "Jüri's TEST card", "Key [auth]", "Key [sign]", "X.509 Certificate [sign]")
			if dump.Status != 0 || strings.Count(dump.Stderr, "\n") > 1 {
				t.Errorf("pkcs15-tool --dump said more than which reader it uses:\n%s", dump.Stderr)
			}
			r.Expect(r.Run("pkcs11-tool", "--test", "--login", "--pin", rig.PIN), "No errors")
			signs(r, authKey, rig.PIN)
			signs(r, signKey, rig.PIN)
		})
	}
}

func TestSignaturePINIsGoodForOneSignature(t *testing.T) {
	t.Parallel()
	r := rig.New(t, rig.Init("--signature-pin"))
	signs(r, authKey, rig.PIN)
	signs(r, signKey, rig.SignaturePIN)

	card := r.Connect()
	sign := func(keyFile, wantStatus string) {
		t.Helper()
		card.Exchange("00A4080C045015"+keyFile, "9000")
		card.Exchange("002241B60A8001048102"+keyFile+"840100", "9000")
		card.Exchange("002A9E9A20"+strings.Repeat("AB", 32)+"00", wantStatus)
	}
	const authFile, signFile = "4B01", "4B02"
	card.Exchange(verifyCommand(1, rig.PIN), "9000")
	sign(signFile, "6982")
	for range 2 {
		card.Exchange(verifyCommand(2, rig.SignaturePIN), "9000")
		sign(signFile, "9000")
		sign(signFile, "6982")
		sign(authFile, "9000")
	}
}

func TestCardOutlivesRestarts(t *testing.T) {
	t.Parallel()
	r := rig.New(t)
	for _, restart := range []func(){
		func() { r.StopServe(); r.Serve() },
		func() { r.KillServe(); r.Serve() },
		r.RestartPCSCD,
		r.TPM.Restart,
	} {
		signs(r, authKey, rig.PIN)
		restart()
	}
	signs(r, signKey, rig.PIN)

	// A login stays open meanwhile, and must need nothing that is loaded in the TPM.
	card := r.Connect()
	card.Exchange(verifyCommand(1, rig.PIN), "9000")
	for _, kind := range []tpm2.TPMHT{tpm2.TPMHTTransient, tpm2.TPMHTHMACSession, tpm2.TPMHTPolicySession} {
		if left := r.TPM.Handles(t, kind); len(left) > 0 {
			t.Errorf("an idle card leaves %x in the TPM", left)
		}
	}
	card.Exchange(askLogin, "9000")
}

func TestTwoCardsShareATPMAndAReader(t *testing.T) {
	t.Parallel()
	first := rig.New(t)
	second := rig.New(t, rig.TPM(first.TPM), rig.Beside(first), rig.Env("VCARD_PIN=246810"))
	signs(first, authKey, rig.PIN)
	signs(second, authKey, "246810")
	first.Run("vcard", "destroy", "--yes")
	if first.Present() {
		t.Error("a destroyed card is still in the reader")
	}
	signs(second, signKey, "246810")
	second.Run("vcard", "destroy", "--yes")
	for _, kind := range []tpm2.TPMHT{tpm2.TPMHTNVIndex, tpm2.TPMHTPersistent} {
		if left := first.TPM.Handles(t, kind); len(left) > 0 {
			t.Errorf("destroyed cards leave %x in the TPM", left)
		}
	}
}
