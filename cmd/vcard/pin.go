package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"vcard/internal/card"
	"vcard/internal/cli"
	"vcard/iso7816"
)

func newPINCommand(a *app) *cobra.Command {
	var signaturePIN, puk bool
	run := func(action func(*card.Card, iso7816.PIN) error) func(*cobra.Command, []string) error {
		return a.onCard(func(ctx context.Context, c *card.Card, _ []string) error {
			role := iso7816.RoleUser
			if signaturePIN {
				role = iso7816.RoleSignature
			} else if puk {
				role = iso7816.RolePUK
			}
			return a.withPIN(ctx, c, role, action)
		})
	}
	change := &cobra.Command{
		Use:   "change",
		Short: "Change a PIN",
		Long:  "Change a PIN. The keys stay as they are, and every login ends. The new value can be given in VCARD_NEW_PIN.",
		Args:  cobra.NoArgs,
		RunE:  run(a.changePIN),
	}
	change.Flags().BoolVar(&signaturePIN, "signature-pin", false, "change the signature PIN")
	change.Flags().BoolVar(&puk, "puk", false, "change the PUK")
	change.MarkFlagsMutuallyExclusive("signature-pin", "puk")
	unblock := &cobra.Command{
		Use:   "unblock",
		Short: "Set a blocked or forgotten PIN anew, with the PUK",
		Long:  "Give a PIN a new value and all its tries, with the PUK. The two can be given in VCARD_NEW_PIN and VCARD_PUK.",
		Args:  cobra.NoArgs,
		RunE:  run(a.unblockPIN),
	}
	unblock.Flags().BoolVar(&signaturePIN, "signature-pin", false, "unblock the signature PIN")
	cmd := &cobra.Command{Use: "pin", Short: "Change or unblock a PIN"}
	cmd.AddCommand(change, unblock)
	return cmd
}

func (a *app) withPIN(ctx context.Context, c *card.Card, role iso7816.Role, action func(*card.Card, iso7816.PIN) error) error {
	pin, err := pinWithRole(c, role)
	if err != nil {
		return err
	}
	if err := action(c, pin); err != nil {
		return err
	}
	a.announce(ctx, c.Dir())
	return nil
}

func pinWithRole(c *card.Card, role iso7816.Role) (iso7816.PIN, error) {
	for _, pin := range c.Image().PINs {
		if pin.Role == role {
			return pin, nil
		}
	}
	if role == iso7816.RoleSignature {
		return iso7816.PIN{}, cli.Hint(errors.New("this card has no signature PIN"), "leave out --signature-pin")
	}
	return iso7816.PIN{}, fmt.Errorf("%w: %s", iso7816.ErrNoSuchPIN, role)
}

// askChange gets both values before the TPM sees either, so that an unfit new one costs no try.
func (a *app) askChange(proof, target iso7816.PIN, change func(proof, next []byte) error) error {
	value, err := a.askPIN(proof)
	if err != nil {
		return err
	}
	defer clear(value)
	next, err := a.choosePIN(newPINVariable, target)
	if err != nil {
		return err
	}
	defer clear(next)
	return change(value, next)
}

func (a *app) changePIN(c *card.Card, pin iso7816.PIN) error {
	err := a.askChange(pin, pin, func(current, next []byte) error {
		err := explainPINError(pin, c.Backend().ChangePIN(pin.Reference, current, next))
		if errors.As(err, new(*iso7816.WrongPINError)) {
			return err
		}
		// What has no remedy of its own is a fault, which may have cost only the TPM's answer.
		return cli.Hint(withRemedy(err), "the change may have been made all the same: keep both values until one has worked")
	})
	if err == nil {
		a.ui.Printf("The %s is changed.\n", cli.Escape(pin.Label))
	}
	return err
}

func (a *app) unblockPIN(c *card.Card, pin iso7816.PIN) error {
	puk, err := pinWithRole(c, iso7816.RolePUK)
	if err != nil {
		return err
	}
	err = a.askChange(puk, pin, func(value, next []byte) error {
		login, err := c.Backend().Verify(puk.Reference, value)
		if err != nil {
			return explainPINError(puk, err)
		}
		defer login.Close()
		return c.Backend().UnblockPIN(pin.Reference, login, next)
	})
	if err == nil {
		a.ui.Printf("The %s is set, and has %d tries.\n", cli.Escape(pin.Label), pin.Tries)
	}
	return err
}
