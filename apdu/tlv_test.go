package apdu

import (
	"bytes"
	"errors"
	"reflect"
	"testing"

	"vcard/internal/must"
)

func TestTLVHeaders(t *testing.T) {
	for _, c := range []struct {
		tag    Tag
		length int
		header string
	}{
		{0x80, 0, "80 00"}, {0x62, 127, "62 7F"}, {0x7F49, 128, "7F49 8180"},
		{0xBF8101, 256, "BF8101 820100"}, {0x04, 65536, "04 83010000"},
	} {
		value := bytes.Repeat([]byte{7}, c.length)
		encoded := TLV(c.tag, value[:c.length/2], value[c.length/2:])
		if !bytes.Equal(encoded, append(must.Hex(t, c.header), value...)) {
			t.Errorf("%s: got %.8X", c.header, encoded)
		}
		if objects, err := ParseTLV(encoded); err != nil || !reflect.DeepEqual(objects, Objects{{c.tag, value}}) {
			t.Errorf("%s did not parse back: %v", c.header, err)
		}
	}
}

func TestTemplateWithPaddingAndLooseLengths(t *testing.T) {
	objects, err := ParseTemplate(0x62, must.Hex(t, "62 810A 00 80 8101 AA FF 80 01 BB 00 FF"))
	if value, found := objects.Find(0x80); err != nil || len(objects) != 2 || !found || !bytes.Equal(value, []byte{0xAA}) {
		t.Errorf("got %X, %v", objects, err)
	}
	if _, found := objects.Find(0x81); found {
		t.Error("found a tag that is not there")
	}
	for _, text := range []string{"", "6F00", "6200 6200", "6201 80", "62"} {
		if _, err := ParseTemplate(0x62, must.Hex(t, text)); !errors.Is(err, WrongData) {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

func TestMalformedTLV(t *testing.T) {
	for _, text := range []string{"80", "7F", "7F81", "7F818101 00", "80 02 AA", "80 80 0000", "80 82 01", "80 84 FFFFFFFF", "80 85 0000000000"} {
		if objects, err := ParseTLV(must.Hex(t, text)); !errors.Is(err, WrongData) {
			t.Errorf("%s: got %X, %v", text, objects, err)
		}
	}
}

func FuzzParseTLV(f *testing.F) {
	f.Add(must.Hex(f, "7F49 8103 8601AA 00 BF8101 00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		objects, err := ParseTLV(data)
		if err != nil {
			if !errors.Is(err, WrongData) {
				t.Fatal(err)
			}
			return
		}
		var encoded []byte
		for _, object := range objects {
			encoded = append(encoded, TLV(object.Tag, object.Value)...)
		}
		if again, err := ParseTLV(encoded); err != nil || !reflect.DeepEqual(again, objects) {
			t.Fatalf("%X came back as %X, %v", objects, again, err)
		}
	})
}
