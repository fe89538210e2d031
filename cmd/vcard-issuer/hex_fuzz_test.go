package main

import "testing"

// FuzzID wants an ID, as it is printed, to name the same record again.
func FuzzID(f *testing.F) {
	f.Add("0x0A:1b 2C")
	f.Add("96E30C2696D8E4D22888")
	f.Fuzz(func(t *testing.T, text string) {
		id, err := parseID("an ID", text)
		if err != nil {
			return
		}
		if again, err := parseID("an ID", id); err != nil || again != id {
			t.Errorf("%s is read as %s (%v)", id, again, err)
		}
	})
}
