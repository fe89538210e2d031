// Manpages writes a manual page for each command of a program, from the program's own help.
// It works from outside, so that the programs need link no generator and have no hidden command.
//
//	manpages PROGRAM VERSION FOLDER
package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

func main() {
	if len(os.Args) != 4 {
		fmt.Fprintln(os.Stderr, "usage: manpages PROGRAM VERSION FOLDER")
		os.Exit(2)
	}
	manual := manual{program: os.Args[1], version: os.Args[2], folder: os.Args[3]}
	if err := manual.write(nil, ""); err != nil {
		fmt.Fprintln(os.Stderr, "manpages: error:", err)
		os.Exit(1)
	}
}

type manual struct{ program, version, folder string }

// write makes the page of a command, and those of its subcommands.
func (m manual) write(command []string, summary string) error {
	help, err := exec.Command(m.program, append(slices.Clone(command), "--help")...).Output()
	if err != nil {
		return fmt.Errorf("help for %s %v: %w", m.program, command, err)
	}
	p := parseHelp(string(help))
	p.path, p.summary = append([]string{filepath.Base(m.program)}, command...), summary
	if err := os.WriteFile(filepath.Join(m.folder, strings.Join(p.path, "-")+".1"), []byte(p.roff(m.version)), 0o644); err != nil {
		return err
	}
	for _, sub := range p.commands {
		if err := m.write(append(slices.Clone(command), sub.term), sub.text); err != nil {
			return err
		}
	}
	return nil
}
