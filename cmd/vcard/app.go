package main

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"

	"vcard/internal/card"
	"vcard/internal/cli"
	"vcard/internal/serve"
	"vcard/internal/store"
	"vcard/internal/tpmio"
	"vcard/iso7816"
	"vcard/profile"
	"vcard/tpmbackend"
)

const defaultTPM = "/dev/tpmrm0"

// app is what all commands share: the global flags, and the way to the user and to the card.
type app struct {
	ui       *cli.UI
	tpm, dir string
	trace    bool
	// ownerAuth is the owner password, once the user has typed it.
	ownerAuth []byte
}

func (a *app) cardDir() (string, error) {
	if dir := cmp.Or(a.dir, a.ui.Getenv("VCARD_DIR")); dir != "" {
		return dir, nil
	}
	if state := a.ui.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, "vcard"), nil
	}
	if home := a.ui.Getenv("HOME"); home != "" {
		return filepath.Join(home, ".local", "state", "vcard"), nil
	}
	return "", cli.Hint(errors.New("HOME is not set, so the card has no default folder"), "name one with --dir or VCARD_DIR")
}

func (a *app) tpmAddress() string { return cmp.Or(a.tpm, a.ui.Getenv("VCARD_TPM"), defaultTPM) }

// bareCardConfig has neither a folder nor a TPM.
func (a *app) bareCardConfig() card.Config {
	config := card.Config{ApplyEnrolment: applyExtensions}
	if a.trace {
		config.TraceTPM = a.traceTPM
	}
	return config
}

func (a *app) cardConfig() (config card.Config, err error) {
	config = a.bareCardConfig()
	if config.OwnerAuth = a.ownerAuth; config.OwnerAuth == nil {
		config.OwnerAuth = []byte(a.ui.Getenv(ownerAuthVariable))
	}
	if config.Dir, err = a.cardDir(); err != nil {
		return config, err
	}
	config.OpenTPM, err = tpmio.Opener(a.tpmAddress())
	return config, err
}

func applyExtensions(c *card.Card) error {
	for _, e := range extensions {
		if e.apply != nil {
			if err := e.apply(c); err != nil {
				return err
			}
		}
	}
	return nil
}

// openCard leaves closing to the caller.
func (a *app) openCard() (*card.Card, error) {
	config, err := a.cardConfig()
	if err != nil {
		return nil, err
	}
	return card.Open(config)
}

// asOwner runs work that may need the TPM's owner password, and asks for that only if the TPM does.
func (a *app) asOwner(work func(card.Config) error) error {
	config, err := a.cardConfig()
	if err != nil {
		return err
	}
	if err = work(config); !errors.Is(err, tpmbackend.ErrOwnerAuth) || len(config.OwnerAuth) > 0 {
		return err
	}
	typed, askErr := a.ui.Secret(ownerAuthVariable, "The TPM's owner password")
	if errors.Is(askErr, cli.ErrNoTerminal) {
		return err
	}
	if askErr != nil {
		return askErr
	}
	a.ownerAuth, config.OwnerAuth = typed, typed
	return work(config)
}

// edit changes the keys and certificates in the card's newest files. change must not use the TPM.
func (a *app) edit(ctx context.Context, c *card.Card, change func(profile.Contents) error) error {
	err := c.Update(func(record *store.Record) error { return change(c.Profile().Contents(record.Image)) })
	if err != nil {
		return err
	}
	a.warnOfLimits(c)
	a.announce(ctx, c.Dir())
	return nil
}

func (a *app) warnOfLimits(c *card.Card) {
	for _, warning := range c.Contents().Warnings() {
		a.ui.Warnf("%s", warning)
	}
}

// announce returns once a running serve has presented the folder's card as it is now.
// The change is made by then, so a server that does not follow is no more than a warning.
func (a *app) announce(ctx context.Context, dir string) serve.State {
	state, err := serve.Ask(ctx, dir, serve.Refresh)
	if err != nil {
		a.ui.Warnf("applications may not see the change yet: %v", err)
	} else if state == serve.Waiting {
		a.ui.Warnf("%v", errSlotTaken)
	}
	return state
}

func (a *app) traceTPM(command string, err error) {
	if err != nil {
		a.ui.Notef("trace:   tpm %s: %v", command, err)
		return
	}
	a.ui.Notef("trace:   tpm %s", command)
}

func (a *app) traceAPDU(event iso7816.Event) {
	if event.Cause != nil {
		a.ui.Notef("trace: % X %s: %v (%v)", event.Header, event.Name, event.Status, event.Cause)
		return
	}
	a.ui.Notef("trace: % X %s: %v", event.Header, event.Name, event.Status)
}
