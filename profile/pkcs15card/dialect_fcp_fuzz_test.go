package pkcs15card

import (
	"encoding/hex"
	"testing"

	"vcard/apdu"
	"vcard/iso7816"
)

// FuzzFCP wants a file to be described as it was asked for.
func FuzzFCP(f *testing.F) {
	for _, seed := range []string{"8002012C820101830270018603011FFF", "8102010082012283024B7086031111FF", "820138830271008603111FFF8402A000"} {
		fcp, _ := hex.DecodeString(seed)
		f.Add(fcp)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		fcp, err := apdu.ParseTLV(data)
		if err != nil || isSessionSecret(fcp) {
			return
		}
		file, err := fileFromFCP(fcp)
		if err != nil || file.Size() < len(file.Data) || len(file.Name) > 16 || file.Kind == iso7816.KindKey && file.KeyType == "" {
			return // CreateFile refuses these
		}
		if fcp, err = apdu.ParseTLV(describeFile(file)); err != nil {
			t.Fatalf("its description cannot be read: %v", err)
		}
		again, err := fileFromFCP(fcp)
		if err != nil || again.ID != file.ID || again.Kind != file.Kind || again.Access != file.Access || again.Size() != file.Size() || again.KeyType != file.KeyType {
			t.Errorf("%+v is described as %+v (%v)", file, again, err)
		}
	})
}
