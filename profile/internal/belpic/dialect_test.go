package belpic

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"regexp"
	"strings"
	"testing"
)

// A block is accepted exactly if it is how a client would write some PIN.
func FuzzDecodePIN(f *testing.F) {
	for _, block := range []uint64{0x241234FFFFFFFFFF, 0x2C123456789012FF, 0x2512345FFFFFFFFF, 0x2E12345678901234, 0x2412A4FFFFFFFFFF} {
		f.Add(block)
	}
	form := regexp.MustCompile(`^2([0-9A-C])([0-9]*)F*$`)
	f.Fuzz(func(t *testing.T, number uint64) {
		nibbles := fmt.Sprintf("%016X", number)
		block, _ := hex.DecodeString(nibbles)
		pin, ok := decodePIN(block)
		parts := form.FindStringSubmatch(nibbles)
		wellFormed := parts != nil && strings.Index("0123456789ABC", parts[1]) == len(parts[2])
		if ok != wellFormed || (ok && string(pin) != parts[2]) {
			t.Errorf("%s gives %q, %v", nibbles, pin, ok)
		}
	})
}

func FuzzRecordsBetween(f *testing.F) {
	f.Add(records("one", "", "three"), byte(2), byte(3))
	f.Add([]byte{1, 200, 0}, byte(0), byte(255))
	f.Fuzz(func(t *testing.T, file []byte, first, last byte) {
		if all := recordsBetween(file, 0, 255); !bytes.HasPrefix(file, all) {
			t.Errorf("all records of %X are %X", file, all)
		}
		if found := recordsBetween(file, first, last); !bytes.Equal(recordsBetween(found, first, last), found) {
			t.Errorf("%X is not whole records from %d to %d", found, first, last)
		}
	})
}
