package apdu

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"

	"vcard/internal/must"
)

// commandCases are the bodies of ISO/IEC 7816-3, after the header 00 B0 01 02.
var commandCases = []struct {
	name, body, data   string
	ne                 int
	extended, wantsAll bool
}{
	{name: "case 1"},
	{name: "case 2 short", body: "10", ne: 16},
	{name: "case 2 short, Le 00", body: "00", ne: 256, wantsAll: true},
	{name: "case 3 short", body: "02 AABB", data: "AABB"},
	{name: "case 4 short", body: "01 AA FF", data: "AA", ne: 255},
	{name: "case 4 short, Le 00", body: "01 00 00", data: "00", ne: 256, wantsAll: true},
	{name: "case 2 extended", body: "00 0100", ne: 256, extended: true},
	{name: "case 2 extended, Le 0000", body: "00 0000", ne: 65536, extended: true, wantsAll: true},
	{name: "case 3 extended", body: "00 0001 AA", data: "AA", extended: true},
	{name: "case 4 extended", body: "00 0002 AABB 0180", data: "AABB", ne: 384, extended: true},
}

func TestCommandCases(t *testing.T) {
	for _, c := range commandCases {
		t.Run(c.name, func(t *testing.T) {
			raw := must.Hex(t, "00B00102"+c.body)
			want := Command{INS: 0xB0, P1: 1, P2: 2, Ne: c.ne, Extended: c.extended}
			if c.data != "" {
				want.Data = must.Hex(t, c.data)
			}
			got, err := ParseCommand(raw)
			if err != nil || !reflect.DeepEqual(got, want) || got.WantsAll() != c.wantsAll {
				t.Errorf("parsed %+v, %v; want %+v", got, err, want)
			}
			if encoded, err := want.Bytes(); err != nil || !bytes.Equal(encoded, raw) {
				t.Errorf("encoded %X, %v; want %X", encoded, err, raw)
			}
		})
	}
}

func TestMalformedCommands(t *testing.T) {
	for _, text := range []string{
		"", "00B000", "00B00000 02AA", "00B00000 01AA0000", "00B00000 0000", "00B00000 000000AA",
		"00B00000 0000000100", "00B00000 000002AA", "00B00000 000001AA00", "00B00000 000001AA000000",
	} {
		if command, err := ParseCommand(must.Hex(t, text)); !errors.Is(err, WrongLength) {
			t.Errorf("%s: got %+v, %v", text, command, err)
		}
	}
}

func TestLongCommandsTurnExtended(t *testing.T) {
	raw, err := Command{Data: make([]byte, 256), Ne: 1}.Bytes()
	if want := must.Hex(t, "00000000 000100"+strings.Repeat("00", 256)+"0001"); err != nil || !bytes.Equal(raw, want) {
		t.Errorf("got %X, %v", raw, err)
	}
	for _, command := range []Command{{Data: make([]byte, 65536)}, {Ne: 65537}, {Ne: -1}} {
		if _, err := command.Bytes(); !errors.Is(err, WrongLength) {
			t.Errorf("%d bytes with Ne %d: got %v", len(command.Data), command.Ne, err)
		}
	}
}

func TestResponse(t *testing.T) {
	raw := must.Hex(t, "0102 6282")
	response, err := ParseResponse(raw)
	if err != nil || response.Status != EndOfFile || !bytes.Equal(response.Data, raw[:2]) || !bytes.Equal(response.Bytes(), raw) {
		t.Errorf("got %+v, %v", response, err)
	}
	if _, err := ParseResponse([]byte{0x90}); err == nil {
		t.Error("half a status word was taken")
	}
}

func TestStatusWords(t *testing.T) {
	for status, want := range map[Status]string{
		FileNotFound:   "6A82 file not found",
		TriesLeft(0):   "63C0 tries left: 0",
		TriesLeft(10):  "63CA tries left: 10",
		TriesLeft(100): "63CF tries left: 15",
		MoreData(255):  "61FF more data",
		MoreData(257):  "6100 more data",
		0x1234:         "1234 unknown status",
	} {
		if status.Error() != want {
			t.Errorf("got %q, want %q", status.Error(), want)
		}
	}
}

func FuzzParseCommand(f *testing.F) {
	for _, c := range commandCases {
		f.Add(must.Hex(f, "00B00102"+c.body))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		command, err := ParseCommand(raw)
		if err != nil {
			if !errors.Is(err, WrongLength) {
				t.Fatal(err)
			}
			return
		}
		if encoded, err := command.Bytes(); err != nil || !bytes.Equal(encoded, raw) {
			t.Fatalf("%X came back as %X, %v", raw, encoded, err)
		}
	})
}

func FuzzParseResponse(f *testing.F) {
	f.Add([]byte{1, 0x90, 0})
	f.Fuzz(func(t *testing.T, raw []byte) {
		response, err := ParseResponse(raw)
		if (err != nil) != (len(raw) < 2) || (err == nil && !bytes.Equal(response.Bytes(), raw)) {
			t.Fatalf("%X came back as %+v, %v", raw, response, err)
		}
	})
}
