package cli

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestJSONCannotActOnATerminal(t *testing.T) {
	const text = "Jüri\\\u009b2J\u202e\x7f\x1b"
	var out strings.Builder
	if err := (&UI{Stdout: &out}).JSON([]string{text}); err != nil {
		t.Fatal(err)
	}
	var back []string
	if err := json.Unmarshal([]byte(out.String()), &back); err != nil || back[0] != text {
		t.Errorf("read back as %q, %v", back, err)
	}
	if want := "[\n  " + `"Jüri\\\u009b2J\u202e\u007f\u001b"` + "\n]\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}
