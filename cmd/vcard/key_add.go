package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"vcard/internal/card"
	"vcard/internal/certs"
	"vcard/internal/cli"
	"vcard/internal/command"
	"vcard/iso7816"
	"vcard/profile"
)

func addLabelFlag(cmd *cobra.Command, label *string) {
	cmd.Flags().StringVar(label, "label", "", "the `name` by which applications show the key")
	command.CompleteWith(cmd, "label")
}

// rehearse tries a change on a copy of the card, so that one that would be refused costs no PIN entry and no wait.
func rehearse(c *card.Card, change func(profile.Contents) error) error {
	encoded, err := json.Marshal(c.Image())
	if err != nil {
		return err
	}
	var image iso7816.Image
	if err := json.Unmarshal(encoded, &image); err != nil {
		return err
	}
	err = change(c.Profile().Contents(&image))
	switch {
	case errors.Is(err, profile.ErrFixedKeys):
		return cli.Hint(err, "a card of the profile pkcs15 takes more: `vcard init --dir NEW`")
	case errors.Is(err, iso7816.ErrFull):
		return cli.Hint(err, "make room with `vcard key delete`")
	}
	return err
}

// checkNewKey tells whether the card would take a key with this label.
func checkNewKey(c *card.Card, label string) error {
	if label == "" {
		return cli.Hint(errors.New("the key needs a label"), "give one with --label")
	}
	standIn, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	key := &iso7816.Key{KeySpec: iso7816.KeySpec{Type: iso7816.P256, Usage: iso7816.UsageSign}}
	if key.Public, err = x509.MarshalPKIXPublicKey(standIn.Public()); err != nil {
		return err
	}
	return rehearse(c, func(contents profile.Contents) error {
		_, err := contents.AddKey(label, profile.Credential{Key: key})
		return err
	})
}

// addKey asks for the PIN, has makeKey put a key into the TPM, and stores it with a certificate.
// Until that last step the key is only in memory, so a failure leaves nothing behind.
func (a *app) addKey(ctx context.Context, c *card.Card, label string, keyType iso7816.KeyType,
	makeKey func(iso7816.KeySpec) (profile.Credential, error),
) error {
	pin, err := managingPIN(c)
	if err != nil {
		return err
	}
	login, err := a.login(c, pin)
	if err != nil {
		return err
	}
	defer login.Close()
	credential, err := makeKey(iso7816.KeySpec{Type: keyType, Usage: iso7816.UsageSign | iso7816.UsageDecrypt, PIN: pin})
	if errors.Is(err, iso7816.ErrUnsupported) {
		return cli.Hint(err, "every TPM has p256 and rsa2048")
	} else if err != nil {
		return err
	}
	if len(credential.Chain) == 0 {
		certificate, err := selfSign(c, credential.Key, login, label)
		if err != nil {
			return err
		}
		credential.Chain = []*x509.Certificate{certificate}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	var entry profile.Entry
	if err := a.edit(ctx, c, func(contents profile.Contents) (err error) {
		entry, err = contents.AddKey(label, credential)
		return err
	}); err != nil {
		return err
	}
	a.ui.Printf("Added the %s key %s, ID %x.\n", keyType, quoted(label), entry.ID)
	return nil
}

func selfSign(c *card.Card, key *iso7816.Key, login iso7816.Login, label string) (*x509.Certificate, error) {
	signer, err := certs.NewSigner(c.Backend(), key, login)
	if err != nil {
		return nil, err
	}
	return certs.SelfSign(signer, pkix.Name{CommonName: certs.FitCommonName(label)}, false, time.Now())
}

// quoted is for users' text in a result.
func quoted(text string) string { return fmt.Sprintf(`"%s"`, cli.Escape(text)) }
