package iso7816_test

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"vcard/apdu"
	"vcard/iso7816"
)

func TestInstructionsAreAddedReplacedAndRemoved(t *testing.T) {
	f := newFixture(t)
	f.add(dataFile(1, []byte{1, 2}))
	constant := []byte{0xAB}
	f.config.Dialect.QuietShortRead = true
	f.config.Dialect.Instructions = []iso7816.Instruction{
		{INS: 0x84},
		{INS: 0xA4, Run: func(s *iso7816.Session, command apdu.Command) ([]byte, error) {
			s.LogoutAll()
			command.P2 = 0x0C
			return s.Standard(command)
		}},
		{CLA: 0x80, INS: 0xE4, Run: func(*iso7816.Session, apdu.Command) ([]byte, error) { return constant, nil }},
	}
	f.expect("00840000 08", apdu.InstructionUnsupported)
	f.run(verifyPIN, "00A40077 02 0001", "00B00000 10")
	f.expect("00200001", apdu.TriesLeft(3))
	for range 2 {
		if got := f.expect("80E40000 00", apdu.OK); !bytes.Equal(got, []byte{0xAB}) {
			t.Errorf("the card wiped a slice of the dialect's: got %X", got)
		}
	}
	f.expect("80020000", apdu.InstructionUnsupported)
}

func TestStandardFCP(t *testing.T) {
	f := newFixture(t)
	f.config.Image.Root.Name = []byte{0xF0, 1}
	f.add(dataFile(1, make([]byte, 5))).Headroom = 256
	f.addKeyFile(2, iso7816.P256)
	for command, want := range map[string]string{
		"00A40404 02 F001 00":     "620E82013883023F008402F0018A0105",
		"00A40804 02 0001 00":     "620E80020105820101830200018A0105",
		"00A40900 04 3F000002 00": "6F0A820109830200028A0105",
	} {
		if got := fmt.Sprintf("%X", f.expect(command, apdu.OK)); got != want {
			t.Errorf("%s: got %s, want %s", command, got, want)
		}
	}
}

func TestKeyThatWantsAFreshPIN(t *testing.T) {
	f := newFixture(t)
	f.addKey(1, iso7816.P256, iso7816.UsageSign)
	f.addKey(2, iso7816.P256, iso7816.UsageSign)
	f.config.Dialect.Algorithms = append(f.config.Dialect.Algorithms, iso7816.Algorithm{Scheme: iso7816.ECDSA})
	f.config.Dialect.Keys = []iso7816.KeySlot{
		{Reference: 0x81, Path: []uint16{1}},
		{Reference: 0x82, Path: []uint16{2}, FreshPIN: true},
	}
	const plainKey, freshKey, sign = "002241B6 03 840181", "002241B6 03 840182", "002A9E9A 01 AA 00"
	f.expect("002241B6 03 840183", apdu.ReferenceNotFound)
	f.run(verifyPIN, "00A4000C", freshKey, sign)
	f.expect(sign, apdu.NotVerified)
	// Naming the key by its file is no way round.
	f.choose(0xB6, 2, iso7816.ECDSA, 0)
	f.expect(sign, apdu.NotVerified)
	f.run(plainKey, sign, sign, verifyPIN, sign, freshKey)
	f.expect(sign, apdu.NotVerified)
	f.run(verifyPIN, sign)
}

func TestUsageIsNarrowedAndAskedOnceForEachChange(t *testing.T) {
	f := newFixture(t)
	f.addKey(1, iso7816.P256, iso7816.UsageSign)
	flags := f.add(dataFile(2, []byte{byte(anyUsage)}))
	asked := 0
	f.config.Dialect.Usage = func(*iso7816.Image, *iso7816.File) iso7816.Usage {
		asked++
		return iso7816.Usage(flags.Data[0])
	}
	f.run(verifyPIN)
	f.choose(0xB6, 1, iso7816.ECDSA, 0)
	f.choose(0xB8, 1, iso7816.ECDH, 0)
	f.sign([]byte{1}, apdu.OK)
	f.decipher([]byte{4}, apdu.ConditionsNotMet)
	f.card.Reset()
	f.run(verifyPIN)
	f.choose(0xB6, 1, iso7816.ECDSA, 0)
	f.sign([]byte{1}, apdu.OK)
	f.run("00A4000C 02 0002", "00D60000 01 02")
	f.sign([]byte{1}, apdu.ConditionsNotMet)
	if asked != 2 {
		t.Errorf("the dialect was asked %d times", asked)
	}
}

func TestRepairAtReset(t *testing.T) {
	f := newFixture(t)
	f.add(dataFile(1, []byte{0xEE}))
	looks, failure := 0, errors.New("the disk is full")
	f.config.Save = func(*iso7816.Image) error { return failure }
	f.config.Dialect.Repair = func(image *iso7816.Image) bool {
		looks++
		data := image.Root.Child(1).Data
		torn := data[0] == 0xEE
		data[0] = 0
		return torn
	}
	afterReset := func(want byte, wantLooks int, wantChanges uint32) {
		t.Helper()
		f.card.Reset()
		f.run("00A4000C 02 0001")
		if got := f.expect("00B00000 01", apdu.OK)[0]; got != want || looks != wantLooks || f.config.Image.Changes != wantChanges {
			t.Errorf("read %02X after %d looks and %d changes", got, looks, f.config.Image.Changes)
		}
	}
	f.run("00A4000C")
	afterReset(0xEE, 1, 0)
	failure = nil
	afterReset(0, 2, 1)
	afterReset(0, 2, 1)
	f.run(verifyPIN, "00D60000 01 07")
	afterReset(7, 3, 2)
}
