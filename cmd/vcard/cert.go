package main

import (
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"vcard/internal/card"
	"vcard/internal/cli"
	"vcard/internal/credfile"
	"vcard/profile"
)

func init() { register(newCertCommand) }

func newCertCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{Use: "cert", Short: "Put certificates on the card, and print them"}
	cmd.AddCommand(&cobra.Command{
		Use:   "import FILE",
		Short: "Give a key the certificate that a CA made for it",
		Long: `Give a key the certificate that a CA made for it, in place of the one that it has. The key is found
by its public half, and the certificates of the CAs above it are kept too. It needs no PIN.

FILE is PEM, DER, bare base64 or PKCS #7, with a chain in any order, or - for the standard input.`,
		Args: cobra.ExactArgs(1),
		RunE: a.onCard(func(ctx context.Context, c *card.Card, args []string) error {
			return a.importCertificates(ctx, c, args[0])
		}),
	}, &cobra.Command{
		Use:               "export LABEL",
		Short:             "Print a key's certificate as PEM",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: a.completeKey,
		RunE: a.onCard(func(_ context.Context, c *card.Card, args []string) error {
			return a.exportCertificate(c, args[0])
		}),
	})
	return cmd
}

func (a *app) exportCertificate(c *card.Card, name string) error {
	entry, err := keyNamed(c.Contents(), name)
	if err != nil {
		return err
	}
	if entry.Certificate == nil {
		return cli.Hint(fmt.Errorf("the key %q has no certificate", name), "`vcard key csr` asks a CA for one, and `vcard cert import` stores it")
	}
	a.ui.Printf("%s", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: entry.Certificate.Raw}))
	return nil
}

// certifiedKey is a key of the card for which a file has a certificate.
type certifiedKey struct {
	label string
	chain []*x509.Certificate
}

func (a *app) importCertificates(ctx context.Context, c *card.Card, name string) error {
	data, err := a.readCredentialFile(name)
	if err != nil {
		return err
	}
	certificates, err := credfile.ParseCertificates(data)
	if err != nil {
		return inFile(name, err)
	}
	var certified []certifiedKey
	err = a.edit(ctx, c, func(contents profile.Contents) (err error) {
		certified, err = setChains(contents, certificates)
		return inFile(name, err)
	})
	if err != nil {
		return err
	}
	var chains [][]*x509.Certificate
	for _, key := range certified {
		chains = append(chains, key.chain)
		a.ui.Printf("The key %s now has the certificate for %s. CA certificates with it: %d.\n",
			quoted(key.label), quoted(key.chain[0].Subject.String()), len(key.chain)-1)
	}
	a.reviewCertificates(certificates, chains...)
	return nil
}

func setChains(contents profile.Contents, certificates []*x509.Certificate) (certified []certifiedKey, err error) {
	entries, err := contents.Keys()
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		public, err := x509.ParsePKIXPublicKey(entry.Key.Public)
		if err != nil {
			return nil, err
		}
		if chain := credfile.Chain(public, certificates); chain != nil {
			if err := contents.SetChain(entry.ID, chain); err != nil {
				return nil, err
			}
			certified = append(certified, certifiedKey{entry.Label, chain})
		}
	}
	if len(certified) == 0 {
		return nil, cli.Hint(errors.New("it has no certificate that matches a key on the card"),
			"`vcard key csr LABEL` makes a request for one of the card's keys, and `vcard key import` adds a key")
	}
	return certified, nil
}

// reviewCertificates warns of a file's certificates that are left out, and of those that are kept but will be refused.
func (a *app) reviewCertificates(all []*x509.Certificate, chains ...[]*x509.Certificate) {
	kept := slices.Concat(chains...)
	var left []*x509.Certificate
	for _, certificate := range all {
		switch now := time.Now(); {
		case !slices.Contains(kept, certificate):
			left = append(left, certificate)
		case now.After(certificate.NotAfter):
			a.ui.Warnf("the certificate for %q expired on %s", certificate.Subject, certificate.NotAfter.Format(time.DateOnly))
		case now.Before(certificate.NotBefore):
			a.ui.Warnf("the certificate for %q is not valid until %s", certificate.Subject, certificate.NotBefore.Format(time.RFC3339))
		}
	}
	if len(left) > 0 {
		a.ui.Warnf("left out %d of the file's certificates, as not in the key's chain; the first is for %q", len(left), left[0].Subject)
	}
}
