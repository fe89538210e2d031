package pkcs15card

import (
	"bytes"
	"slices"
	"testing"

	"vcard/internal/must"
	"vcard/iso7816"
	"vcard/pkcs15"
)

// checkMended holds a repaired card to what OpenSC needs: directories that parse to their end, and stay as they are.
func checkMended(t *testing.T, c contents) {
	t.Helper()
	for _, id := range []uint16{idPrKDF, idPuKDF, idCDF} {
		if _, rest := pkcs15.Split(c.file(id).Content()); len(bytes.Trim(rest, "\x00")) > 0 {
			t.Fatalf("directory %04X ends in %X", id, rest)
		}
	}
	if repair(c.image) {
		t.Fatal("a second repair changed the card again")
	}
}

// tearEverywhere cuts the rewriting of one directory from its old state to its new one after each byte.
// As with middleware, the other files are in their new state already.
func tearEverywhere(t *testing.T, before, after contents, id uint16) {
	t.Helper()
	old, rewritten, want := before.file(id).Content(), after.file(id).Content(), after.summary(t)
	for cut := range max(len(before.file(id).Data), len(after.file(id).Data)) {
		torn := after.copy(t)
		torn.file(id).Data = slices.Concat(rewritten[:cut], old[cut:])
		repair(torn.image)
		checkMended(t, torn)
		if got := torn.summary(t); !slices.Equal(got, want) {
			t.Fatalf("directory %04X cut after %d bytes has\n%q, want\n%q", id, cut, got, want)
		}
	}
}

func TestNoKeyIsLostToATornDirectory(t *testing.T) {
	// Records of one length can join at the seam into one that parses, and those of different lengths cannot.
	full := laidOut(t, "aaaa", "bbbb", "a longer label")
	for name, id := range map[string]byte{"first": 1, "middle": 3, "last": 5} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			less := full.copy(t)
			must.Succeed(t, less.DeleteKey([]byte{id}))
			for _, directory := range []uint16{idPrKDF, idCDF} {
				tearEverywhere(t, full, less, directory)
				if name == "last" {
					tearEverywhere(t, less, full, directory)
				}
			}
		})
	}
}

func TestKeysComeBackFromWipedDirectories(t *testing.T) {
	c := laidOut(t)
	want := c.summary(t)
	c.file(idPrKDF).Data = nil
	if !repair(c.image) || !slices.Equal(c.summary(t), want) {
		t.Errorf("without a PrKDF: %q", c.summary(t))
	}
	for _, id := range []uint16{idPrKDF, idPuKDF, idCDF} {
		c.file(id).Data = bytes.Repeat([]byte{0x30}, 99)
	}
	want = []string{"01 recovered-4b01 sign=false certified=true", "02 recovered-4b02 sign=false certified=true"}
	if !repair(c.image) || !slices.Equal(c.summary(t), want) {
		t.Errorf("without any directory: %q", c.summary(t))
	}
	checkMended(t, c)
}

func TestDamagedRecordDoesNotHideItsKey(t *testing.T) {
	c := laidOut(t)
	want := c.summary(t)
	c.file(idPrKDF).Data[0] = 0xA5
	if !repair(c.image) || !slices.Equal(c.summary(t), want) || len(pkcs15.Salvage(c.file(idPrKDF).Data)) != len(want) {
		t.Errorf("the keys are %q, in %X", c.summary(t), c.file(idPrKDF).Data)
	}
}

func FuzzDirectories(f *testing.F) {
	card := laidOut(f, "third")
	f.Add(card.file(idPrKDF).Data, card.file(idPuKDF).Data, card.file(idCDF).Data)
	f.Add(card.file(idCDF).Data, card.file(idPrKDF).Data, []byte{0x30})
	f.Fuzz(func(t *testing.T, privateKeys, publicKeys, certificates []byte) {
		c := card.copy(t)
		c.file(idPrKDF).Data, c.file(idPuKDF).Data, c.file(idCDF).Data = privateKeys, publicKeys, certificates
		if len(privateKeys)+len(publicKeys)+len(certificates) > iso7816.MaxFileSize/2 {
			return
		}
		repair(c.image)
		checkMended(t, c)
		if keys := c.summary(t); len(keys) != 3 {
			t.Fatalf("the keys are %q", keys)
		}
	})
}
