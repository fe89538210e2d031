package ra

import (
	"bytes"
	"os"
	"testing"

	"vcard/internal/issuerdb/dbtest"
	"vcard/internal/verify"
)

// A field of verify.Record that was renamed or dropped would strand every card on record.
func TestAttestationOfTheFirstRelease(t *testing.T) {
	path := dbtest.SQLite(t)
	check(t, os.WriteFile(path, must(os.ReadFile("../../cmd/vcard-issuer/testdata/v1/issuer.db")), 0o600))
	stored := must(dbtest.Open(t, path).Card(t.Context(), "AA2907EDF58DB49B0CD6")).Attestation

	var record verify.Record
	check(t, decodeAttestation(stored, &record))
	if again := must(encodeAttestation(record)); !bytes.Equal(again, stored) {
		t.Errorf("%s became %s", stored, again)
	}
	stored[0]++
	if decodeAttestation(stored, &record) == nil {
		t.Error("an unknown version was read")
	}
}
