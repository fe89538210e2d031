package main

import (
	"strings"

	"github.com/spf13/cobra"

	"vcard/profile/catalog"
)

func newProfilesCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "profiles",
		Short: "List the types of card, and the middleware that each works with",
		Long: `List the types of card that init, demo and enrol take as --profile.
A national profile speaks that country's commands with your own keys and certificates. It is no state-issued identity.`,
		Example: `  vcard profiles
  vcard demo --profile esteid2018 -- pkcs15-tool --dump`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			rows := [][]string{{"PROFILE", "CARD", "KEYS", "CLIENTS"}}
			for _, p := range catalog.All() {
				var keyTypes []string
				for _, keyType := range p.KeyTypes {
					keyTypes = append(keyTypes, string(keyType))
				}
				rows = append(rows, []string{p.Name, p.Description, strings.Join(keyTypes, ","), strings.Join(p.Clients, ", ")})
			}
			a.ui.Table(rows)
			return nil
		},
	}
}
