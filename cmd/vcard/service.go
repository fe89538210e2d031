package main

import (
	"context"
	"fmt"

	"vcard/internal/card"
	"vcard/internal/enrol"
	"vcard/iso7816"
	"vcard/profile"
)

// addServiceKey makes an attested key with a pseudonymous certificate. The label stays on the card.
func (a *app) addServiceKey(ctx context.Context, c *card.Card, label string, keyType iso7816.KeyType) error {
	spec, err := enrol.ServiceSpec(c, keyType)
	if err != nil {
		return err
	}
	login, err := a.login(c, spec.PIN)
	if err != nil {
		return err
	}
	defer login.Close()
	done := a.ui.Progress(fmt.Sprintf("making the %s key, and getting its certificate from the issuer", keyType))
	credential, err := enrol.NewServiceKey(ctx, c, spec, login)
	done()
	if err != nil {
		return err
	}
	var entry profile.Entry
	if err := a.edit(ctx, c, func(contents profile.Contents) (err error) {
		entry, err = contents.AddKey(label, credential)
		return err
	}); err != nil {
		return err
	}
	a.ui.Printf("Added the %s key %s, ID %x, under a pseudonym.\n", keyType, quoted(label), entry.ID)
	a.noteAwaited(c)
	return nil
}
