// Package policy describes each TPM policy of a card once, as a value that is both digested in software and run on a TPM.
//
// The digests are a stored format: keys and NV indexes are bound to them for life.
package policy

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
)

// Digest is the state of a policy session. A new session starts at the zero value.
type Digest [sha256.Size]byte

// Policy is one way through a policy: the steps that a session runs, in order.
type Policy []step

type step interface {
	extend(Digest) Digest
	// run performs the step in a session that has reached the given digest.
	run(Session, Digest) error
}

// Session is a policy session on a TPM, with the evidence that its steps may ask for.
type Session struct {
	TPM    transport.TPM
	Policy tpm2.Session
	// Prove asserts knowledge of an index's PIN in the session, by PolicySecret or by a ticket from one.
	Prove func(index tpm2.NamedHandle, purpose Purpose) error
	// Verify returns the TPM's ticket for an authority's signature.
	Verify func(by Authority, digest Digest, signature tpm2.TPMTSignature) (tpm2.TPMTTKVerified, error)
}

// Digest returns what a session holds after running the policy.
func (p Policy) Digest() Digest {
	var digest Digest
	for _, step := range p {
		digest = step.extend(digest)
	}
	return digest
}

// Position returns how many of the policy's steps lead to a digest, and false if none do.
func (p Policy) Position(reached Digest) (int, bool) {
	var digest Digest
	for done, step := range p {
		if digest == reached {
			return done, true
		}
		digest = step.extend(digest)
	}
	return len(p), digest == reached
}

// Run performs the steps that follow the first done ones.
func (p Policy) Run(session Session, done int) error {
	digest := p[:done].Digest()
	for _, step := range p[done:] {
		if err := step.run(session, digest); err != nil {
			return err
		}
		digest = step.extend(digest)
	}
	return nil
}

func hash(parts ...[]byte) Digest {
	h := sha256.New()
	for _, part := range parts {
		h.Write(part)
	}
	return Digest(h.Sum(nil))
}

func (d Digest) extended(code tpm2.TPMCC, arguments []byte) Digest {
	return hash(d[:], binary.BigEndian.AppendUint32(nil, uint32(code)), arguments)
}

// extendedBy is the two-part update of the steps that name an entity and a policyRef.
func (d Digest) extendedBy(code tpm2.TPMCC, entity tpm2.TPM2BName, ref []byte) Digest {
	named := d.extended(code, entity.Buffer)
	return hash(named[:], ref)
}
