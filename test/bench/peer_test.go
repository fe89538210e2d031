package bench_test

import (
	"crypto/x509"
	"encoding/hex"
	"os"
	"testing"

	"vcard/internal/must"
	"vcard/test/rig"
)

// The labels of the keys that both products sign with.
const (
	p256Label = "p256"
	rsaLabel  = "rsa2048"
)

// peer is a token of tpm2-pkcs11, made and used with its default settings.
type peer struct {
	t   testing.TB
	rig *rig.Rig
}

// makePeer runs tpm2-abrmd on a private bus only while it makes the token, as tpm2_ptool needs a resource manager.
func makePeer(t testing.TB, r *rig.Rig, tpm tcpTPM) peer {
	t.Helper()
	store, bus := r.Path("tpm2-pkcs11"), r.Path("bus")
	must.Succeed(t, os.Mkdir(store, 0o700))
	r = r.With("TPM2_PKCS11_STORE="+store, "DBUS_SESSION_BUS_ADDRESS=unix:path="+bus)
	defer settle(t, tpm.TPM)
	defer startDaemon(t, r.Command("dbus-daemon", "--session", "--nofork", "--address", "unix:path="+bus))()
	r.Await("the private bus", func() bool { _, err := os.Stat(bus); return err == nil })
	defer startDaemon(t, r.Command("tpm2-abrmd", "--session", "--allow-root", "--tcti", tpm.tcti()))()

	const managed = "tabrmd:bus_type=session"
	tools := r.With("TPM2TOOLS_TCTI="+managed, "TPM2_PKCS11_TCTI="+managed)
	r.Await("tpm2-abrmd", func() bool { return tools.Try("tpm2_getrandom", "--hex", "1").Status == 0 })
	tools.Run("tpm2_ptool", "init")
	tools.Run("tpm2_ptool", "addtoken", "--pid", "1", "--label", "peer", "--sopin", rig.PUK, "--userpin", rig.PIN)
	for label, algorithm := range map[string]string{p256Label: "ecc256", rsaLabel: "rsa2048"} {
		tools.Run("tpm2_ptool", "addkey", "--label", "peer", "--userpin", rig.PIN, "--key-label", label, "--id", label, "--algorithm", algorithm)
	}
	return peer{t, r}
}

// key returns one of the token's keys, which talks straight to a TPM.
func (p peer) key(label string, tpm tcpTPM) key {
	p.t.Helper()
	k := key{
		t: p.t, rig: p.rig.With("TPM2_PKCS11_TCTI=" + tpm.tcti()), module: findModule(p.t, "libtpm2_pkcs11.so"),
		label: label, id: hex.EncodeToString([]byte(label)),
	}
	der := k.rig.Run("pkcs11-tool", "--module", k.module, "--read-object", "--type", "pubkey", "--label", label)
	var err error
	k.public, err = x509.ParsePKIXPublicKey([]byte(der))
	must.Succeed(p.t, err)
	return k
}
