package main

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func helpOf(t testing.TB) string {
	key := &cobra.Command{Use: "key", Long: "Manage keys.\n.hidden files and C:\\ stay text.", Example: "  tool key --label 'a b'"}
	key.Flags().StringP("label", "l", "", "the key's `name`")
	key.AddCommand(&cobra.Command{Use: "the-longest-command", Short: "List them", Run: func(*cobra.Command, []string) {}})
	key.AddGroup(&cobra.Group{ID: "rare", Title: "Rare Commands:"})
	key.AddCommand(&cobra.Command{Use: "grouped", GroupID: "rare", Short: "Seldom", Run: func(*cobra.Command, []string) {}})
	var help strings.Builder
	key.SetOut(&help)
	key.SetArgs([]string{"--help"})
	if err := key.Execute(); err != nil {
		t.Fatal(err)
	}
	return help.String()
}

func TestPageHasAllOfTheHelp(t *testing.T) {
	p := parseHelp(helpOf(t))
	p.path, p.summary = []string{"tool", "key"}, "Keys"
	roff := p.roff("1.0")
	for _, want := range []string{
		".SH NAME\ntool\\-key \\- Keys\n",
		"\n\\&.hidden files and C:\\e stay text.\n",
		"\\fBtool\\-key\\-the\\-longest\\-command(1)\\fR\nList them\n",
		"\\fB\\-l, \\-\\-label name\\fR\nthe key\\(aqs name\n",
		".nf\ntool key \\-\\-label \\(aqa b\\(aq\n.fi\n",
		"\\fBtool\\-key\\-grouped(1)\\fR\nSeldom\n",
		".BR tool (1)\n",
	} {
		if !strings.Contains(roff, want) {
			t.Errorf("no %q in:\n%s", want, roff)
		}
	}
}

func FuzzHelpNeverBecomesARequest(f *testing.F) {
	f.Add(helpOf(f))
	f.Add(".so /etc/passwd\nFlags:\n  -x   .so /etc/passwd\n")
	f.Fuzz(func(t *testing.T, help string) {
		p := parseHelp(help)
		p.path = []string{"tool"}
		if roff := p.roff("1.0"); strings.Contains(roff, "\n.so") {
			t.Fatal(roff)
		}
	})
}
