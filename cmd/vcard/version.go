package main

import (
	"runtime/debug"

	"github.com/spf13/cobra"
)

// release is set by the linker: -X main.release=1.0.0.
var release string

func init() { register(newVersionCommand) }

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && release == "" {
		return info.Main.Version
	}
	return release
}

func newVersionCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print vcard's version",
		Args:  cobra.NoArgs,
		Run:   func(*cobra.Command, []string) { a.ui.Printf("vcard %s\n", version()) },
	}
}
