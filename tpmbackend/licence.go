package tpmbackend

import (
	"errors"
	"fmt"
	"time"

	"github.com/google/go-tpm/tpm2"

	"vcard/tpmbackend/policy"
)

// SetLicence gives the licence under which licensed keys are used from now on. With nil, they are refused.
func (b *Backend) SetLicence(licence *policy.Licence) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.licence, b.approval = licence, 0
	clear(b.verified)
}

// satisfyLicensed tries each of the licence's approvals, beginning with the one that fitted last.
func (b *Backend) satisfyLicensed(c *conn, key policy.Key, under *login) (tpm2.Session, error) {
	if b.licence == nil {
		return nil, ErrLicenceExpired
	}
	if end := b.licence.NotAfter; time.Now().After(end) {
		return nil, fmt.Errorf("%w: it ended at %s", ErrLicenceExpired, end.Local().Format(time.DateTime))
	}
	approvals := b.licence.Approvals
	if b.licence.Epoch == 0 {
		approvals = make([]policy.Approval, 1)
	}
	for tried := range approvals {
		at := (b.approval + tried) % len(approvals)
		licensed, err := key.Issuer.Policy(*b.licence, approvals[at])
		if err != nil {
			return nil, err
		}
		// With no login named, the session is never resumed.
		session, err := b.satisfy(c, key.Policy(licensed), nil, b.proving(c, under))
		switch {
		case errors.Is(err, policy.ErrPCRs):
			c.policy.fresh = true // that was the first step, and a refused one changes nothing
			continue
		case errors.Is(err, policy.ErrDeadline):
			return nil, fmt.Errorf("%w: %w", ErrLicenceExpired, err)
		}
		b.approval = at
		return session, err
	}
	return nil, ErrPlatform
}
