package main

import (
	"github.com/spf13/cobra"

	"vcard/internal/command"
)

// usageError is a mistake in the command line itself.
type usageError struct{ error }

func (e usageError) Unwrap() error { return command.Usage(e.error) }

func completeWith(cmd *cobra.Command, flag string, values ...string) {
	command.CompleteWith(cmd, flag, values...)
}
