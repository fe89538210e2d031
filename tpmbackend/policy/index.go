package policy

import (
	"crypto"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/google/go-tpm/tpm2"
)

// Purpose is what a PIN is presented for. The TPM accepts the proof for that purpose alone.
type Purpose string

// The purposes.
const (
	Use     Purpose = "use"
	Change  Purpose = "change"
	Unblock Purpose = "unblock"
	// Check opens nothing: no policy asks for it.
	Check Purpose = "check"

	firstWrite Purpose = "birth"
)

// CounterSize is the size of an index's data.
const CounterSize = 8

// Counter is the data of a PIN's index. The TPM blocks the PIN when Failures reaches Limit.
type Counter struct {
	Failures, Limit uint32
}

// Bytes returns the counter as the index holds it.
func (c Counter) Bytes() []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, c.Failures), c.Limit)
}

// ParseCounter reads an index's data.
func ParseCounter(data []byte) (Counter, error) {
	if len(data) != CounterSize {
		return Counter{}, errors.New("the index does not hold a PIN counter")
	}
	return Counter{Failures: binary.BigEndian.Uint32(data), Limit: binary.BigEndian.Uint32(data[4:])}, nil
}

// Index is the NV index of a PIN or the PUK.
//
// The TPM's owner can delete it and define it again with a PIN of their own. But its Name changes with its first
// write, keys are bound to the Name after it, and only the birth key, which is gone, can allow that write.
type Index struct {
	Handle tpm2.TPMHandle `json:"handle"`
	Birth  Authority      `json:"birth"`
	// Width must be that of the TPM.
	Width Width `json:"width"`
	// Lockout makes it an ordinary index under the TPM-wide lockout, for TPMs without the PIN_FAIL type.
	Lockout bool `json:"lockout,omitempty"`
}

// Public returns the index's public area, before or after its first write.
func (i Index) Public(written bool) tpm2.TPMSNVPublic {
	attributes := tpm2.TPMANV{PolicyWrite: true, OwnerRead: true, Written: written}
	if i.Lockout {
		attributes.AuthRead = true // which PolicySecret needs of an ordinary index
	} else {
		attributes.NT, attributes.NoDA = tpm2.TPMNTPinFail, true
	}
	digest := Policy{begin{i.hash()}, i.branches()}.Digest()
	return tpm2.TPMSNVPublic{
		NVIndex:    i.Handle,
		NameAlg:    algorithm(i.hash()),
		Attributes: attributes,
		AuthPolicy: tpm2.TPM2BDigest{Buffer: []byte(digest)},
		DataSize:   CounterSize,
	}
}

// Named returns the index's handle with its Name, before or after its first write.
func (i Index) Named(written bool) tpm2.NamedHandle {
	return tpm2.NamedHandle{Handle: i.Handle, Name: nameOf(i.hash(), i.Public(written))}
}

// Sound is false for about one index in twenty, which then needs another handle or birth key. The fields that follow
// the Name in a ticket vary in length, so a forger could spell out a Name whose end reads as a timeout or a handle.
func (i Index) Sound() bool {
	for _, name := range [][]byte{i.Named(true).Name.Buffer, nameOf(i.hash(), i.Birth.public(i.hash())).Buffer} {
		for _, first := range []byte{name[len(name)-8], name[len(name)-4]} {
			if first == 0x00 || first == 0x40 || first == 0x7F {
				return false
			}
		}
	}
	return true
}

// FirstWrite lets the birth key set the limit, once.
func (i Index) FirstWrite(birth crypto.Signer) Policy {
	return append(i.birthBranch(birth), i.branches())
}

// Proof asks for the index's PIN and nothing else.
func (i Index) Proof(purpose Purpose) Policy {
	return Policy{secret{i.Named(true), i.Ref(purpose)}}
}

// Ref returns the policyRef under which the PIN is presented for a purpose.
func (i Index) Ref(purpose Purpose) []byte { return i.Width.ref(purpose) }

func (i Index) hash() crypto.Hash { return hashOfSize(i.Width.Digest) }

// Neither branch is open to all or asks for the auth value itself: either would get round the limit.
func (i Index) branches() step {
	return anyOf{i.birthBranch(nil).Digest(), Policy{begin{i.hash()}, i.granted(nil)}.Digest()}
}

func (i Index) birthBranch(birth crypto.Signer) Policy {
	return Policy{begin{i.hash()}, commandCode(tpm2.TPMCCNVWrite), nvWritten(false), signed{i.Birth, i.hash(), i.Ref(firstWrite), birth}}
}

func (i Index) granted(signature []byte) authorised {
	return authorised{by: i.Birth, ref: binary.BigEndian.AppendUint32(nil, uint32(i.Handle)), signature: signature}
}

// Grant is a right over an index that its birth key signs, because an index's policy cannot hold its own Name.
type Grant struct {
	index Index
	steps Policy
}

// ChangeGrant lets a PIN that is not blocked replace itself.
func (i Index) ChangeGrant() Grant { return i.grant(i.Proof(Change), tpm2.TPMCCNVChangeAuth) }

// ReplaceGrant lets the PUK replace the PIN.
func (i Index) ReplaceGrant(puk Index) Grant {
	return i.grant(puk.Proof(Unblock), tpm2.TPMCCNVChangeAuth)
}

// RestoreGrant lets the PUK restore the PIN's tries.
func (i Index) RestoreGrant(puk Index) Grant { return i.grant(puk.Proof(Unblock), tpm2.TPMCCNVWrite) }

// Without NvWritten, an unblock would give a planted index its first write.
func (i Index) grant(proof Policy, command tpm2.TPMCC) Grant {
	return Grant{i, slices.Concat(Policy{begin{i.hash()}}, proof, Policy{commandCode(command), nvWritten(true)})}
}

// Sign returns the birth key's signature for the grant.
func (g Grant) Sign(birth crypto.Signer) ([]byte, error) {
	return sign(birth, approval(g.steps.Digest(), g.index.granted(nil).ref))
}

// Policy returns the way through the index's policy that the signed grant opens.
func (g Grant) Policy(signature []byte) Policy {
	return slices.Concat(g.steps, Policy{g.index.granted(signature), g.index.branches()})
}
