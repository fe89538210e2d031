package tpmbackend

import (
	"errors"
	"fmt"

	"github.com/google/go-tpm/tpm2"

	"vcard/iso7816"
	"vcard/tpmbackend/policy"
)

// trial takes a new card's first PIN through block, unblock and login on the actual chip, before any key depends on it.
func (b *Backend) trial(values map[byte][]byte) error {
	pin, puk := b.state.PINs[0], b.state.puk()
	// Wrong guesses under the TPM-wide lockout would count against every other program.
	if b.state.Retries == RetriesTPM {
		if err := b.tryBlocking(pin, values[pin.Reference]); err != nil {
			return err
		}
	}
	unblocker, err := b.Verify(puk.Reference, values[puk.Reference])
	if err != nil {
		return err
	}
	defer unblocker.Close()
	if err := b.UnblockPIN(pin.Reference, unblocker, values[pin.Reference]); err != nil {
		return err
	}
	return b.tryTicket(pin, values[pin.Reference])
}

func (b *Backend) tryBlocking(pin pinState, right []byte) error {
	wrong := []byte{right[0]%127 + 1}
	return b.do(func(c *conn) error {
		c.final = true
		index := b.state.index(pin)
		for spent := 1; spent <= pin.Tries; spent++ {
			if err := c.expectRefusal(index, wrong, tpm2.TPMRCBadAuth); err != nil {
				return err
			}
			counter, err := c.readCounter(index)
			if err != nil {
				return err
			}
			if counter != (policy.Counter{Failures: uint32(spent), Limit: uint32(pin.Tries)}) {
				return fmt.Errorf("%w: after %d wrong guesses it counted %d of %d", ErrNoPINIndex, spent, counter.Failures, counter.Limit)
			}
		}
		if err := c.expectRefusal(index, right, tpm2.TPMRCAuthUnavailable); err != nil {
			return err
		}
		return c.expectNoBinding(index)
	})
}

// expectNoBinding checks that no session can be bound to the index. Its key would let guesses be tested without a count.
func (c *conn) expectNoBinding(index policy.Index) error {
	named := index.Named(true)
	bound, _, err := tpm2.HMACSession(c, tpm2.TPMAlgSHA256, nonceSize, tpm2.Bound(named.Handle, named.Name, nil))
	if err == nil {
		c.flush(bound.Handle())
		return fmt.Errorf("%w: it lets a session be bound to the PIN", ErrNoPINIndex)
	}
	// A warning, such as that there is no room for a session, is no verdict.
	if code, refused := errors.AsType[tpm2.TPMRC](err); refused && !code.IsWarning() {
		return nil
	}
	return err
}

// expectRefusal makes a bare guess, so that the verdict is the chip's and not our reading of it.
func (c *conn) expectRefusal(index policy.Index, value []byte, want tpm2.TPMRC) error {
	if _, err := c.resume(nil, nil); err != nil {
		return err
	}
	auth, err := c.secretSession(tpm2.Auth(value))
	if err != nil {
		return err
	}
	named := index.Named(true)
	_, err = tpm2.PolicySecret{
		AuthHandle:    tpm2.AuthHandle{Handle: named.Handle, Name: named.Name, Auth: auth},
		PolicySession: c.policy.Handle(),
		PolicyRef:     tpm2.TPM2BNonce{Buffer: index.Ref(policy.Check)},
	}.Execute(c)
	switch {
	case errors.Is(err, want):
		return nil
	case err == nil:
		return fmt.Errorf("%w: it accepted a guess that it had to refuse", ErrNoPINIndex)
	case isAuthFailure(err) || errors.Is(err, tpm2.TPMRCAuthUnavailable):
		return fmt.Errorf("%w: it answered %w", ErrNoPINIndex, err)
	}
	return err
}

// tryTicket learns whether the TPM takes back its own tickets.
func (b *Backend) tryTicket(pin pinState, value []byte) error {
	opened, err := b.Verify(pin.Reference, value)
	if err != nil {
		return err
	}
	defer opened.Close()
	return b.do(func(c *conn) error {
		l, err := b.ownLogin(opened, pin.Reference)
		if err != nil {
			return err
		}
		_, err = b.satisfy(c, b.state.index(pin).Proof(policy.Use), nil, b.proving(c, l))
		if isAny(err, tpm2.TPMRCCommandCode, tpm2.TPMRCSize, iso7816.ErrNotVerified) {
			b.state.NoTickets = true
			return nil
		}
		return err
	})
}
