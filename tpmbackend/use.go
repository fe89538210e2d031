package tpmbackend

import (
	"fmt"

	"github.com/google/go-tpm/tpm2"

	"vcard/iso7816"
)

// use loads a key, satisfies its policy, and lets operate send the one command that this allows.
func (b *Backend) use(key *iso7816.Key, presented iso7816.Login, usage iso7816.Usage, operate func(*conn, tpm2.AuthHandle) ([]byte, error)) (result []byte, err error) {
	if key.Usage&usage == 0 {
		return nil, fmt.Errorf("%w: the key was not made for this", iso7816.ErrRefused)
	}
	err = b.do(func(c *conn) (err error) {
		var under *login
		if !key.Unguarded {
			if under, err = b.ownLogin(presented, key.PIN); err != nil {
				return err
			}
		}
		loaded, err := b.load(c, key)
		if err != nil {
			return err
		}
		var session tpm2.Session
		if key.Licensed {
			session, err = b.satisfyLicensed(c, loaded.described, under)
		} else {
			session, err = b.satisfy(c, loaded.unlicensed, under, b.proving(c, under))
		}
		if err != nil {
			return err
		}
		result, err = operate(c, tpm2.AuthHandle{Handle: loaded.Handle, Name: loaded.Name, Auth: session})
		if err := under.explain(c.spent(err)); err != nil || under == nil {
			return err
		}
		if under.pin.Role == iso7816.RoleSignature {
			under.Close()
		} else if !key.Licensed && !b.state.NoTickets {
			go b.prime(c, loaded, under)
		}
		return nil
	})
	return result, err
}

// prime runs a key's policy again while the middleware is busy with the result, so that the next use is one command.
// Licensed keys go without: their policy begins with the PCRs and the deadline, which must be checked at the time of use.
func (b *Backend) prime(c *conn, key *loadedKey, under *login) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.conn != c || c.key != key || c.policy == nil || !c.policy.fresh || !under.Valid() {
		return
	}
	if _, err := b.satisfy(c, key.unlicensed, under, b.proving(c, under)); err != nil {
		// The next use meets the same fault, and reports it.
		_ = b.release()
	}
}
