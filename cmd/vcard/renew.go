package main

import (
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"vcard/internal/card"
	"vcard/internal/cli"
	"vcard/internal/enrol"
	"vcard/internal/evidence"
	"vcard/internal/protocol"
	"vcard/tpmbackend"
)

const platformRemedy = "send the issuer the output of `vcard platform`; once that is approved, `vcard renew` brings the same keys back"

func init() {
	register(newRenewCommand)
	extend(extension{
		apply:      enrol.Apply,
		background: func(ctx context.Context, a *app, c *card.Card) { enrol.Keep(ctx, c, a.ui.Logger()) },
		status:     licenceStatus,
	})
}

func newRenewCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "renew",
		Short: "Fetch a new licence from the card's issuer",
		Long: `Fetch a new licence, with the platforms that are approved now and any certificates that the card awaits.
It needs no PIN. serve does this by itself, and takes up what this command fetches without ending a login.`,
		Args: cobra.NoArgs,
		RunE: a.onCard(func(ctx context.Context, c *card.Card, _ []string) error { return withIssuerRemedy(a.renew(ctx, c)) }),
	}
}

func (a *app) renew(ctx context.Context, c *card.Card) error {
	delivered, err := enrol.Renew(ctx, c)
	if err != nil {
		return err
	}
	standing, err := enrol.Check(c, time.Now())
	if err != nil {
		return err
	}
	a.ui.Printf("Renewed the licence: %s.\n", timeLeft(standing))
	for _, label := range delivered {
		a.ui.Printf("Stored the certificate of key %s.\n", cli.Escape(label))
	}
	if len(delivered) > 0 {
		a.announce(ctx, c.Dir())
	}
	a.noteAwaited(c)
	if standing.Platform == enrol.NotApproved {
		a.ui.Warnf("the issuer has not approved this platform, so the TPM refuses the issued keys")
		a.ui.Hintf("%s", platformRemedy)
	}
	return nil
}

func (a *app) noteAwaited(c *card.Card) {
	for _, label := range enrol.Awaiting(c) {
		a.ui.Notef("the issuer's CA has yet to certify key %s; `vcard serve` or `vcard renew` fetches the certificate", label)
	}
}

// withIssuerRemedy adds the next step to the errors of the commands that deal with an issuer.
func withIssuerRemedy(err error) error {
	switch code := protocol.CodeOf(err); {
	case errors.Is(err, enrol.ErrNoIssuer):
		return cli.Hint(err, "`vcard enrol` makes a card that has one")
	case errors.Is(err, tpmbackend.ErrEndorsementAuth):
		return cli.Hint(err, "give it in "+endorsementAuthVariable+"; only enrol needs it")
	case errors.Is(err, tpmbackend.ErrLicenceExpired):
		return cli.Hint(err, "`vcard renew` fetches a new one; no PIN try was spent")
	case errors.Is(err, evidence.ErrEmptyBank):
		return cli.Hint(err, "turn on measured boot and the SHA-256 bank in the firmware's settings; under swtpm alone, extend a PCR first")
	case errors.Is(err, protocol.ErrUnreachable), code == protocol.CodeBusy, code == protocol.CodeInternal:
		return cli.Hint(err, "nothing is lost: try again later")
	case errors.Is(err, protocol.ErrImpostor):
		return cli.Hint(err, "a proxy or a network's login page may be in the way; nothing was sent to it")
	case errors.Is(err, tpmbackend.ErrPlatform):
		return cli.Hint(err, platformRemedy)
	case code == protocol.CodePlatform:
		return cli.Hint(err, "send the issuer the output of `vcard platform`, and try again once that is approved")
	case code == protocol.CodeInvitation:
		return cli.Hint(err, "ask the issuer for a new one; if it was used and not by you, tell them that too")
	case code == protocol.CodeUnknownCard:
		return cli.Hint(err, "tell the issuer's operator, whose database may be an older copy; the licence that the card has still holds")
	case code == protocol.CodeEvidence:
		return cli.Hint(err, "pass this message on to the issuer's operator")
	case code == protocol.CodeStale:
		return cli.Hint(err, "run the command again")
	case code == protocol.CodeRevoked:
		return cli.Hint(err, "a new card needs a new invitation, and `vcard destroy` makes room for it")
	}
	return err
}
