package main

import (
	"context"

	"github.com/spf13/cobra"

	"vcard/internal/card"
)

// Each command's file adds to these in its init function, and nothing changes them afterwards.
var (
	commands   []func(*app) *cobra.Command
	extensions []extension
)

func register(command func(*app) *cobra.Command) { commands = append(commands, command) }

// extension lets a feature take part in commands other than its own. Any member may be nil.
type extension struct {
	// apply runs when a card is opened, and whenever its enrolment record has changed.
	apply func(*card.Card) error
	// background runs in serve, on serve's own card, until its context ends.
	background func(context.Context, *app, *card.Card)
	// status adds a member to the JSON of status, and lines to its text. An empty key adds nothing.
	status func(*card.Card) (key string, value any, lines [][2]string, err error)
}

func extend(e extension) { extensions = append(extensions, e) }

func newRootCommand(a *app) *cobra.Command {
	root := &cobra.Command{
		Use:   "vcard",
		Short: "Use this machine's TPM 2.0 as a smart card",
		Long: `vcard turns this machine's TPM 2.0 into a smart card that pcscd and OpenSC see as any other.
The TPM holds the keys and counts the PIN's tries.

Secrets are asked for on the terminal, or taken from VCARD_PIN, VCARD_SIGNATURE_PIN, VCARD_PUK,
VCARD_NEW_PIN, VCARD_OWNER_AUTH and VCARD_PASSPHRASE. They are never arguments.`,
		Example: `  vcard demo     try a throwaway card, with no TPM
  vcard init     make a card
  vcard serve    put it in the reader`,
		Version: version(),
	}
	root.SetVersionTemplate("vcard {{.Version}}\n")
	flags := root.PersistentFlags()
	flags.StringVar(&a.tpm, "tpm", "", "the TPM's `address`: a device, unix:PATH or tcp:HOST:PORT (default $VCARD_TPM, or "+defaultTPM+")")
	flags.StringVar(&a.dir, "dir", "", "the card's `folder` (default $VCARD_DIR, or ~/.local/state/vcard)")
	flags.BoolVar(&a.trace, "trace", false, "show each APDU and TPM command by name, without its data")
	_ = root.MarkPersistentFlagDirname("dir")
	for _, command := range commands {
		root.AddCommand(command(a))
	}
	return root
}
