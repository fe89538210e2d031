package main

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"vcard/internal/card"
	"vcard/internal/cli"
	"vcard/internal/credfile"
	"vcard/iso7816"
	"vcard/profile"
)

// idPrefix names a key by its ID, for one whose label is missing or shared. Middleware allows both.
const idPrefix = "id:"

func init() { register(newKeyCommand) }

func newKeyCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "key",
		Short: "List, add and delete keys, and request certificates for them",
		Long: `List, add and delete keys, and request certificates for them. All of it also works while serve runs.
In place of a LABEL, ` + idPrefix + `HEX names a key by its ID.`,
	}
	cmd.AddCommand(newKeyListCommand(a), newKeyGenerateCommand(a), newKeyImportCommand(a), newKeyCSRCommand(a), newKeyDeleteCommand(a))
	return cmd
}

// onCard makes a command's RunE of work that needs the open card.
func (a *app) onCard(work func(ctx context.Context, c *card.Card, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		c, err := a.openCard()
		if err != nil {
			return err
		}
		defer func() { _ = c.Close() }()
		return work(cmd.Context(), c, args)
	}
}

// keyNamed finds a key by its label, or by id:HEX.
func keyNamed(contents profile.Contents, name string) (profile.Entry, error) {
	entries, err := contents.Keys()
	if err != nil {
		return profile.Entry{}, err
	}
	var labelled, identified []profile.Entry
	for _, entry := range entries {
		if entry.Label == name {
			labelled = append(labelled, entry)
		} else if strings.EqualFold(idPrefix+hex.EncodeToString(entry.ID), name) {
			identified = append(identified, entry)
		}
	}
	switch found := append(labelled, identified...); len(found) {
	case 0:
		return profile.Entry{}, cli.Hint(fmt.Errorf("the card has no key %q", name), "`vcard key list` shows its keys")
	case 1:
		return found[0], nil
	default:
		return profile.Entry{}, cli.Hint(fmt.Errorf("the card has %d keys named %q", len(found), name),
			fmt.Sprintf("name one by its ID, such as %s%x; `vcard key list` shows them", idPrefix, found[0].ID))
	}
}

// completeKey offers the card's labels for a command's one argument.
func (a *app) completeKey(_ *cobra.Command, args []string, _ string) (labels []string, _ cobra.ShellCompDirective) {
	c, err := a.openCard()
	if err != nil {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	defer func() { _ = c.Close() }()
	entries, _ := c.Contents().Keys()
	for _, entry := range entries {
		if len(args) == 0 && cli.Escape(entry.Label) == entry.Label {
			labels = append(labels, entry.Label)
		}
	}
	return labels, cobra.ShellCompDirectiveNoFileComp
}

// managingPIN is the PIN that allows keys to be added and deleted, and guards those that are added.
func managingPIN(c *card.Card) (byte, error) {
	for _, pin := range c.Image().PINs {
		if pin.Role == iso7816.RoleUser {
			return pin.Reference, nil
		}
	}
	return 0, iso7816.ErrNoSuchPIN
}

// readCredentialFile takes "-" for the standard input.
func (a *app) readCredentialFile(name string) ([]byte, error) {
	source := io.NopCloser(a.ui.Stdin)
	if name != "-" {
		var err error
		if source, err = os.Open(name); err != nil {
			return nil, err
		}
	}
	defer func() { _ = source.Close() }()
	data, err := credfile.ReadAll(source)
	return data, inFile(name, err)
}

// inFile puts the name of a file before what is wrong with it.
func inFile(name string, err error) error {
	if _, named := errors.AsType[*os.PathError](err); named || err == nil {
		return err
	}
	if name == "-" {
		name = "standard input"
	}
	return fmt.Errorf("%s: %w", name, err)
}

type keyListing struct {
	Label string          `json:"label"`
	ID    string          `json:"id"`
	Type  iso7816.KeyType `json:"type"`
	// Origin is "generated" or "imported".
	Origin      string              `json:"origin"`
	Certificate *certificateListing `json:"certificate"`
}

type certificateListing struct {
	Subject  string    `json:"subject"`
	Issuer   string    `json:"issuer"`
	NotAfter time.Time `json:"not_after"`
}

func newKeyListCommand(a *app) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the keys and their certificates",
		Args:  cobra.NoArgs,
		RunE: a.onCard(func(_ context.Context, c *card.Card, _ []string) error {
			entries, err := c.Contents().Keys()
			if err != nil {
				return err
			}
			for _, warning := range c.Contents().Warnings() {
				a.ui.Warnf("%s", warning)
			}
			listings := []keyListing{}
			rows := [][]string{{"LABEL", "ID", "TYPE", "ORIGIN", "EXPIRES", "CERTIFICATE"}}
			for _, entry := range entries {
				listing := newKeyListing(entry)
				listings, rows = append(listings, listing), append(rows, listing.row())
			}
			if asJSON {
				return a.ui.JSON(map[string]any{"keys": listings})
			}
			a.ui.Table(rows)
			return nil
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func newKeyListing(entry profile.Entry) keyListing {
	listing := keyListing{Label: entry.Label, ID: hex.EncodeToString(entry.ID), Type: entry.Key.Type, Origin: "generated"}
	if entry.Key.Imported {
		listing.Origin = "imported"
	}
	if c := entry.Certificate; c != nil {
		listing.Certificate = &certificateListing{Subject: c.Subject.String(), Issuer: c.Issuer.String(), NotAfter: c.NotAfter}
	}
	return listing
}

func (l keyListing) row() []string {
	row := []string{l.Label, l.ID, string(l.Type), l.Origin}
	switch c := l.Certificate; {
	case c == nil:
		return append(row, "-", "none")
	case c.Issuer == c.Subject:
		return append(row, c.NotAfter.Format(time.DateOnly), c.Subject+" (self-signed)")
	default:
		return append(row, c.NotAfter.Format(time.DateOnly), c.Subject+" (from "+c.Issuer+")")
	}
}
