package pkcs15_test

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"testing"

	"vcard/internal/must"
	"vcard/pkcs15"
)

type marshaler interface{ Marshal() []byte }

type parser func([]byte) (marshaler, error)

func parserOf[T marshaler](parse func([]byte) (T, error)) parser {
	return func(record []byte) (marshaler, error) { return parse(record) }
}

var (
	parseApplication = parserOf(pkcs15.ParseApplication)
	parseDirectory   = parserOf(pkcs15.ParseDirectory)
	parseTokenInfo   = parserOf(pkcs15.ParseTokenInfo)
	parsePIN         = parserOf(pkcs15.ParsePIN)
	parseKey         = parserOf(pkcs15.ParseKey)
	parseCertificate = parserOf(pkcs15.ParseCertificate)
	parseData        = parserOf(pkcs15.ParseData)

	parsers = []parser{parseApplication, parseDirectory, parseTokenInfo, parsePIN, parseKey, parseCertificate, parseData}
)

// The encodings are worked out from the ASN.1 module of PKCS #15 v1.1.
var examples = []struct {
	name  string
	value marshaler
	parse parser
	der   string
}{
	{
		"application", pkcs15.Application{AID: []byte(pkcs15.AID), Label: "v", Path: pkcs15.Path{0x3F00, 0x5015}}, parseApplication,
		"6117 4F0C A000000063504B43532D3135 500176 5104 3F005015",
	},
	{"directory", pkcs15.Directory{Kind: pkcs15.AuthObjects, Path: pkcs15.Path{0x4401}}, parseDirectory, "A806 3004 04024401"},
	{
		"token with a UTF-8 label", pkcs15.TokenInfo{Serial: []byte{7}, Manufacturer: "m", Label: "ä", Flags: pkcs15.PRNGeneration}, parseTokenInfo,
		"3011 020100 040107 0C016D 8002C3A4 03020520",
	},
	{"token without flags", pkcs15.TokenInfo{Serial: []byte{7}}, parseTokenInfo, "3009 020100 040107 030100"},
	{
		"PIN whose reference needs a sign byte", pkcs15.PIN{
			Object: pkcs15.Object{Label: "P", Flags: pkcs15.Private, AuthID: []byte{3}}, ID: []byte{1},
			PINFlags: pkcs15.Initialized | pkcs15.NeedsPadding, Type: pkcs15.UTF8,
			MinLength: 4, StoredLength: 8, MaxLength: 8, Reference: 0x82, Pad: 0xFF, Path: pkcs15.Path{0x3F00},
		}, parsePIN,
		`3032 300A 0C0150 03020780 040103  3003 040101
		 A11F 301D 0302020C 0A0102 020104 020108 020108 80020082 0401FF 3004 04023F00`,
	},
	{
		"private RSA key", pkcs15.Key{
			Object: pkcs15.Object{Label: "k", UserConsent: 1}, ID: []byte{2}, Usage: pkcs15.NonRepudiation,
			Access: pkcs15.Sensitive | pkcs15.Local, Reference: 2, Bits: 2048, Path: pkcs15.Path{0x4B02},
		}, parseKey,
		"3027 3006 0C016B 020101  300F 040102 0303060040 03020388 020102  A10C 300A 300404024B02 02020800",
	},
	{
		"public EC key in its record", pkcs15.Key{ID: []byte{1}, EC: true, Usage: pkcs15.Verify, Direct: []byte{0xA1, 0}}, parseKey,
		"A013 3000  3007 040101 03020102  A106 3004 A002A100",
	},
	{
		"CA certificate", pkcs15.Certificate{ID: []byte{9}, Authority: true, Path: pkcs15.Path{0x4300}}, parseCertificate,
		"3014 3000  3006 040109 0101FF  A108 3006 300404024300",
	},
	{
		"data", pkcs15.Data{Object: pkcs15.Object{Flags: pkcs15.Modifiable}, Application: "a", Path: pkcs15.Path{0x4600}}, parseData,
		"3013 3004 03020640  3003 0C0161  A106 300404024600",
	},
}

func TestEncodings(t *testing.T) {
	for _, example := range examples {
		t.Run(example.name, func(t *testing.T) {
			der := must.Hex(t, example.der)
			if got := example.value.Marshal(); !bytes.Equal(got, der) {
				t.Errorf("encoded as\n%X, want\n%X", got, der)
			}
			if got, err := example.parse(der); err != nil || !reflect.DeepEqual(got, example.value) {
				t.Errorf("parsed as %+v, %v", got, err)
			}
			for length := range der {
				if _, err := example.parse(der[:length]); !errors.Is(err, pkcs15.ErrRecord) {
					t.Errorf("its first %d bytes gave %v", length, err)
				}
			}
			if _, err := example.parse(append(der, 0)); err == nil {
				t.Error("parsed with a byte after it")
			}
		})
	}
}

func TestAttributesThatWeLackArePassedOver(t *testing.T) {
	// With access rules, native, a reference without its sign byte, and a subject.
	record := must.Hex(t, "302C 3005 0C016B 3000  300D 040102 03020520 010100 020182  A006 30043102 3000 A10C 300A 300404024B02 02020800")
	want := pkcs15.Key{Object: pkcs15.Object{Label: "k"}, ID: []byte{2}, Usage: pkcs15.Sign, Reference: 0x82, Bits: 2048, Path: pkcs15.Path{0x4B02}}
	if got, err := pkcs15.ParseKey(record); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

const (
	gostKey     = "A415 3000 3007 040101 03020520 A108 3006 300404024B09"
	partOfAFile = "3017 3000 3003 040109 A10E 300C 300A 04024300 020110 800120"
)

func TestUnknownRecordsAreRefusedAndSalvaged(t *testing.T) {
	gost, part := must.Hex(t, gostKey), must.Hex(t, partOfAFile)
	if _, err := pkcs15.ParseKey(gost); err == nil {
		t.Error("a GOST key passed for RSA or EC")
	}
	if _, err := pkcs15.ParseCertificate(part); err == nil {
		t.Error("a part of a file passed for all of it")
	}
	torn := slices.Concat(gost, part[:9], []byte{0xFF, 0, 0}, gost[5:], part, make([]byte, 9))
	if got := pkcs15.Salvage(torn); !reflect.DeepEqual(got, [][]byte{gost, part}) {
		t.Errorf("salvaged %X", got)
	}
	if records, rest := pkcs15.Split(slices.Concat(gost, part, []byte{0, 0})); len(records) != 2 || len(rest) != 2 {
		t.Errorf("split into %X and %X", records, rest)
	}
}

func TestBrokenUTF8IsNeverWritten(t *testing.T) {
	info, err := pkcs15.ParseTokenInfo(pkcs15.TokenInfo{Label: "a\xFFb"}.Marshal())
	if err != nil || info.Label != "a\uFFFDb" {
		t.Errorf("got %q, %v", info.Label, err)
	}
}

func addExamples(f *testing.F) {
	for _, example := range examples {
		f.Add(must.Hex(f, example.der))
	}
	f.Add(must.Hex(f, gostKey+partOfAFile+"0000"))
}

func FuzzParse(f *testing.F) {
	addExamples(f)
	f.Fuzz(func(t *testing.T, record []byte) {
		for _, parse := range parsers {
			value, err := parse(record)
			if err != nil {
				continue
			}
			if again, err := parse(value.Marshal()); err != nil || !reflect.DeepEqual(again, value) {
				t.Errorf("%+v came back as %+v, %v", value, again, err)
			}
		}
	})
}

func FuzzFile(f *testing.F) {
	addExamples(f)
	f.Fuzz(func(t *testing.T, file []byte) {
		if records, rest := pkcs15.Split(file); !bytes.Equal(append(slices.Concat(records...), rest...), file) {
			t.Errorf("Split lost bytes: %X and %X", records, rest)
		}
		salvaged := pkcs15.Salvage(file)
		if again := pkcs15.Salvage(slices.Concat(salvaged...)); !reflect.DeepEqual(again, salvaged) {
			t.Errorf("salvaged %X, and from that %X", salvaged, again)
		}
	})
}
