package protocol

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

var sample = Invitation{
	Endpoint: Endpoint{URL: "https://issuer.example:8443", Fingerprint: bytes.Repeat([]byte{0xF1}, 32)},
	Token:    []byte("01234567890123456789"),
}

// Invitations that were sent out must stay readable.
const sampleLine = "vcard1-cnuxg43vmvzc4zlymfwxa3dfhi4dinbt6hy7d4pr6hy7d4pr6hy7d4pr6hy7d4pr6hy7d4pr6hy7d4pr6hytamjsgm2dknrxha4tamjsgm2dknrxha45eg25ra"

func wrap(line string, width int, between string) string {
	var parts []string
	for ; len(line) > width; line = line[width:] {
		parts = append(parts, line[:width])
	}
	return strings.Join(append(parts, line), between)
}

func utf16(text string, bom unicode.BOMPolicy) string {
	encoded, _ := unicode.UTF16(unicode.LittleEndian, bom).NewEncoder().String(text)
	return encoded
}

func TestInvitationIsOnePlainWord(t *testing.T) {
	if line, err := sample.Encode(); err != nil || line != sampleLine {
		t.Fatalf("%s, %v", line, err)
	}
}

func TestInvitationSurvivesItsJourney(t *testing.T) {
	for name, text := range map[string]string{
		"clean":               sampleLine,
		"in capitals":         strings.ToUpper(sampleLine),
		"wrapped":             wrap(sampleLine, 72, "\r\n"),
		"wrapped very narrow": wrap(sampleLine, 3, "\n"),
		"quoted twice":        "> > " + wrap(sampleLine, 60, "\n> > "),
		"quoted-printable":    "Run:=20" + wrap(sampleLine, 50, "=\r\n"),
		"hyphenated":          wrap(sampleLine, 40, "-\n"),
		"soft hyphens":        wrap(sampleLine, 20, "\u00ad\u200b"),
		"continued":           wrap(sampleLine, 70, " \\\n"),
		"typographic":         "“" + strings.Replace(sampleLine, "-", "–", 1) + "”.",
		"in a mail":           "Dear holder,\n\nplease run\n\n  vcard enrol <" + sampleLine + ">\n\nand choose a PIN.\n-- \nThe issuer",
		"after an example":    "Run vcard enrol vcard1-... with this: " + sampleLine,
		"UTF-16":              utf16(sampleLine+"\r\n", unicode.UseBOM),
		"a byte-order mark":   "\ufeff" + sampleLine,
	} {
		if got, err := ParseInvitation(text); err != nil || !reflect.DeepEqual(got, sample) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
}

func TestDamagedInvitationIsRefused(t *testing.T) {
	for at := len("vcard1-"); at < len(sampleLine); at++ {
		mistyped := []byte(sampleLine)
		mistyped[at] = alphabet[(strings.IndexByte(alphabet, mistyped[at])+16)%32]
		for _, text := range []string{sampleLine[:at], string(mistyped)} {
			if _, err := ParseInvitation(text); !errors.Is(err, errDamaged) {
				t.Errorf("%s: %v", text, err)
			}
		}
	}
	for text, want := range map[string]string{
		"":                                       "not an invitation",
		"https://issuer.example":                 "not an invitation",
		strings.Replace(sampleLine, "1", "2", 1): "update vcard",
		strings.Repeat(" ", MaxInvitationText) + sampleLine: "just the invitation",
	} {
		if _, err := ParseInvitation(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q: got %v, want %q", text, err, want)
		}
	}
}

func TestEndpointCheck(t *testing.T) {
	for address, fit := range map[string]bool{
		"https://issuer.example": true, "https://[::1]:8443": true, "https://issuer.example/eid": true,
		"http://issuer.example": false, "https://": false, "https://user@issuer.example": false,
		"https://issuer.example?x": false, "https://issuer.example/#": false, "https://issuer.example/\x1b[2J": false,
		"https://äxample.example": false, "https://" + strings.Repeat("a", maxAddress+1): false,
	} {
		if err := (Endpoint{address, sample.Fingerprint}).Check(); (err == nil) != fit {
			t.Errorf("%.40q: %v", address, err)
		}
	}
	if (Endpoint{URL: sample.URL}).Check() == nil {
		t.Error("an endpoint without a fingerprint passes")
	}
}

func FuzzInvitation(f *testing.F) {
	f.Add(sampleLine)
	f.Add("> " + wrap(sampleLine, 9, "=\r\n"))
	f.Fuzz(func(t *testing.T, text string) {
		invitation, err := ParseInvitation(text)
		if err != nil {
			return
		}
		line, err := invitation.Encode()
		if again, _ := ParseInvitation(line); err != nil || !reflect.DeepEqual(again, invitation) {
			t.Fatalf("%+v came back as %+v, %v", invitation, again, err)
		}
	})
}
