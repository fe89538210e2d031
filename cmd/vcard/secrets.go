package main

import (
	"errors"
	"fmt"

	"vcard/internal/card"
	"vcard/internal/cli"
	"vcard/iso7816"
)

const (
	endorsementAuthVariable = "VCARD_ENDORSEMENT_AUTH"
	ownerAuthVariable       = "VCARD_OWNER_AUTH"
	newPINVariable          = "VCARD_NEW_PIN"
	passphraseVariable      = "VCARD_PASSPHRASE"
)

// pinVariable names the variable of the environment that may hold a PIN.
func pinVariable(pin iso7816.PIN) string {
	switch pin.Role {
	case iso7816.RoleSignature:
		return "VCARD_SIGNATURE_PIN"
	case iso7816.RolePUK:
		return "VCARD_PUK"
	default:
		return "VCARD_PIN"
	}
}

// pinShape is such as "4 to 8 digits".
func pinShape(pin iso7816.PIN) string {
	unit := "characters"
	if pin.DigitsOnly {
		unit = "digits"
	}
	if pin.MinLength == pin.MaxLength {
		return fmt.Sprintf("%d %s", pin.MaxLength, unit)
	}
	return fmt.Sprintf("%d to %d %s", pin.MinLength, pin.MaxLength, unit)
}

func checkPIN(pin iso7816.PIN, value []byte) error {
	if pin.Admits(value) {
		return nil
	}
	for _, b := range value {
		if b >= 0x80 && !pin.DigitsOnly {
			return fmt.Errorf("the %s takes %s, and one outside ASCII counts as two or more", pin.Label, pinShape(pin))
		}
	}
	return fmt.Errorf("the %s takes %s", pin.Label, pinShape(pin))
}

// askPIN gets a PIN's present value, which the caller wipes. One that cannot be right costs no try.
func (a *app) askPIN(pin iso7816.PIN) ([]byte, error) {
	value, err := a.ui.Secret(pinVariable(pin), pin.Label)
	if err != nil {
		return nil, err
	}
	if err := checkPIN(pin, value); err != nil {
		clear(value)
		return nil, fmt.Errorf("%w; no try was spent", err)
	}
	return value, nil
}

// choosePIN gets a new value for a PIN, which the caller wipes.
func (a *app) choosePIN(variable string, pin iso7816.PIN) ([]byte, error) {
	prompt := fmt.Sprintf("New %s (%s)", pin.Label, pinShape(pin))
	return a.ui.NewSecret(variable, prompt, func(value []byte) error { return checkPIN(pin, value) })
}

// askAfter asks for the password that the TPM has refused to do without. With nobody to ask, the refusal stands.
func (a *app) askAfter(refusal error, variable, prompt string) ([]byte, error) {
	typed, err := a.ui.Secret(variable, prompt)
	if errors.Is(err, cli.ErrNoTerminal) {
		return nil, refusal
	}
	return typed, err
}

// login asks for a PIN and verifies it. The caller closes the login.
func (a *app) login(c *card.Card, reference byte) (iso7816.Login, error) {
	pin, err := c.PIN(reference)
	if err != nil {
		return nil, err
	}
	value, err := a.askPIN(pin)
	if err != nil {
		return nil, err
	}
	defer clear(value)
	login, err := c.Backend().Verify(reference, value)
	return login, explainPINError(pin, err)
}

// managingLogin verifies the PIN that allows keys to be added and deleted, and guards those that are added.
func (a *app) managingLogin(c *card.Card) (login iso7816.Login, reference byte, err error) {
	pin, err := pinWithRole(c, iso7816.RoleUser)
	if err != nil {
		return nil, 0, err
	}
	login, err = a.login(c, pin.Reference)
	return login, pin.Reference, err
}

// reworded shows a message in place of its cause's.
type reworded struct {
	message string
	cause   error
}

func (e reworded) Error() string { return e.message }
func (e reworded) Unwrap() error { return e.cause }

// explainPINError names the PIN that was wrong or blocked, and the way out.
func explainPINError(pin iso7816.PIN, err error) error {
	wrong, isWrong := errors.AsType[*iso7816.WrongPINError](err)
	switch {
	case isWrong && wrong.TriesLeft > 0:
		return reworded{fmt.Sprintf("wrong %s, tries left: %d", pin.Label, wrong.TriesLeft), err}
	case isWrong:
		return cli.Hint(reworded{fmt.Sprintf("wrong %s, which is now blocked", pin.Label), err}, unblockHint(pin))
	case errors.Is(err, iso7816.ErrBlocked):
		return cli.Hint(reworded{fmt.Sprintf("the %s is blocked", pin.Label), err}, unblockHint(pin))
	}
	return err
}

func unblockHint(pin iso7816.PIN) string {
	switch pin.Role {
	case iso7816.RolePUK:
		return "nothing unblocks a PUK; the card works for as long as its PIN does, and after that `vcard destroy` makes room for a new one"
	case iso7816.RoleSignature:
		return "`vcard pin unblock --signature-pin` sets a new one, with the PUK"
	default:
		return "`vcard pin unblock` sets a new one, with the PUK"
	}
}
