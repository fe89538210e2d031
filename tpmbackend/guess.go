package tpmbackend

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/google/go-tpm/tpm2"

	"vcard/iso7816"
)

// guess is one presentation of a value for a PIN.
type guess struct {
	pin   pinState
	value []byte
	// ticketLife, if not zero, asks for a ticket that repeats the proof.
	ticketLife time.Duration
	ticket     *tpm2.PolicySecretResponse
}

// checkValue refuses what cannot be an auth value. A zero byte would end one early, so that 1234 00 99 passed for 1234.
func checkValue(value []byte) error {
	const longest = sha256.Size
	if len(value) == 0 || len(value) > longest || bytes.IndexByte(value, 0) >= 0 {
		return fmt.Errorf("%w: a PIN has 1 to %d bytes, none of them zero", iso7816.ErrBadData, longest)
	}
	return nil
}

// guessing returns a prover that spends a try.
func (b *Backend) guessing(c *conn, g *guess) prover {
	return func(session tpm2.Session, index tpm2.NamedHandle, ref []byte) error {
		// A key swapped since we last looked would turn a right PIN into a wrong guess.
		c.dropStorage()
		auth, err := c.secretSession(tpm2.Auth(g.value))
		if err != nil {
			return err
		}
		if err := auth.Init(c); err != nil {
			return err
		}
		if err := b.charge(g.pin); err != nil {
			return errors.Join(err, auth.CleanupFailure(c))
		}
		wasFinal := c.final
		c.final = true
		g.ticket, err = tpm2.PolicySecret{
			AuthHandle:    tpm2.AuthHandle{Handle: index.Handle, Name: index.Name, Auth: auth},
			PolicySession: session.Handle(),
			NonceTPM:      session.NonceTPM(),
			PolicyRef:     tpm2.TPM2BNonce{Buffer: ref},
			Expiration:    -int32(g.ticketLife / time.Second),
		}.Execute(c)
		if err == nil {
			return b.setFailures(g.pin, 0)
		}
		// A ticket would outlive a blocked PIN.
		b.endLogins(g.pin)
		if errors.As(err, new(tpm2.TPMRC)) && !isAuthFailure(err) {
			// The TPM answered without judging the guess.
			c.final = wasFinal
			err = errors.Join(err, b.refund(g.pin))
		}
		return b.explainGuess(c, g.pin, err)
	}
}

// charge counts a failure ahead of the guess where the TPM does not count, so that pulling the plug gains nothing.
func (b *Backend) charge(pin pinState) error {
	if b.state.Retries == RetriesTPM {
		return nil
	}
	var blocked error
	err := b.config.Tally.UpdateFailures(pin.Reference, func(failures int) int {
		if failures >= pin.Tries {
			blocked = iso7816.ErrBlocked
			return failures
		}
		return failures + 1
	})
	if blocked != nil {
		b.endLogins(pin)
	}
	return cmp.Or(blocked, err)
}

func (b *Backend) refund(pin pinState) error {
	if b.state.Retries == RetriesTPM {
		return nil
	}
	return b.config.Tally.UpdateFailures(pin.Reference, func(failures int) int { return max(failures-1, 0) })
}

// explainGuess reports a wrong PIN only when our own index has refused it.
func (b *Backend) explainGuess(c *conn, pin pinState, cause error) error {
	if errors.Is(cause, tpm2.TPMRCLockout) {
		return ErrLockout
	}
	if !isAuthFailure(cause) && !isAny(cause, tpm2.TPMRCAuthUnavailable, tpm2.TPMRCHandle) {
		return cause
	}
	delete(c.checked, pin.Handle)
	failures, advisory, err := b.failures(c, pin)
	switch {
	case err != nil:
		return err
	case errors.Is(cause, tpm2.TPMRCAuthUnavailable) && (advisory || failures >= pin.Tries):
		return errors.Join(iso7816.ErrBlocked, b.setFailures(pin, pin.Tries))
	case !isAuthFailure(cause) || !advisory && failures == 0:
		return fmt.Errorf("the TPM refused the PIN without counting a failure: %w", cause)
	case advisory && b.state.Retries == RetriesTPM:
		failures++
	}
	if b.state.Retries == RetriesTPM {
		_ = b.setFailures(pin, failures)
	}
	return &iso7816.WrongPINError{TriesLeft: max(pin.Tries-failures, 0)}
}
