package policy

import (
	"crypto"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/google/go-tpm/tpm2"
)

const pcrCount = 24

// Issuer ties a card's keys to the key that signs their licences.
type Issuer struct {
	Key Authority `json:"key"`
	// Serial is the card's. It keeps one card's licence from serving another, so the issuer must choose it.
	Serial []byte `json:"serial"`
}

// Licence lets one card use its issued keys for a time.
type Licence struct {
	// Deadline is on the TPM's clock, which counts powered milliseconds. The TPM enforces it.
	Deadline uint64 `json:"deadline"`
	// NotAfter is the calendar date. A TPM has no calendar, so only the card's software honours it.
	NotAfter time.Time `json:"not_after"`
	// Epoch names the platform approvals that count. With 0, any platform will do.
	Epoch uint64 `json:"epoch,omitempty"`
	// Signature is ECDSA in DER, over Deadline, Epoch and the card's serial.
	Signature []byte     `json:"signature"`
	Approvals []Approval `json:"approvals,omitempty"`
}

// Approval is an issuer's word, for one epoch and all its cards, that a platform is fit.
type Approval struct {
	// PCRs are numbers in the SHA-256 bank, in rising order.
	PCRs []int `json:"pcrs"`
	// Digest is SHA-256 over their values, in that order.
	Digest    []byte `json:"digest"`
	Signature []byte `json:"signature"`
}

// Policy returns the first steps of a licensed key's policy. The approval counts only if the licence has an epoch.
func (i Issuer) Policy(licence Licence, platform Approval) (Policy, error) {
	var steps Policy
	if licence.Epoch != 0 {
		pcrs, err := platform.steps()
		if err != nil {
			return nil, err
		}
		steps = append(pcrs, i.Key.approved(licence.Epoch, platform.Signature))
	}
	return append(steps, clockBefore(licence.Deadline), i.licensed(licence.Signature)), nil
}

// SignLicence returns the licence with its Signature.
func (i Issuer) SignLicence(signer crypto.Signer, licence Licence) (_ Licence, err error) {
	licence.Signature, err = sign(signer, i.signedPart(licence))
	return licence, err
}

// VerifyLicence checks the signatures of a licence and of its approvals.
func (i Issuer) VerifyLicence(licence Licence) error {
	if err := i.Key.verify(i.signedPart(licence), licence.Signature); err != nil {
		return fmt.Errorf("licence: %w", err)
	}
	for _, platform := range licence.Approvals {
		digest, err := platform.signedPart(licence.Epoch)
		if err == nil {
			err = i.Key.verify(digest, platform.Signature)
		}
		if err != nil {
			return fmt.Errorf("platform approval: %w", err)
		}
	}
	return nil
}

// SignApproval returns the approval with its Signature for an epoch.
func SignApproval(signer crypto.Signer, epoch uint64, platform Approval) (Approval, error) {
	digest, err := platform.signedPart(epoch)
	if err == nil {
		platform.Signature, err = sign(signer, digest)
	}
	return platform, err
}

// Selection returns PCR numbers, which must be in rising order, as a selection in the SHA-256 bank.
func Selection(pcrs []int) (tpm2.TPMLPCRSelection, error) {
	if len(pcrs) == 0 {
		return tpm2.TPMLPCRSelection{}, errors.New("no PCR is selected")
	}
	bitmap := make([]byte, pcrCount/8)
	for n, pcr := range pcrs {
		if pcr < 0 || pcr >= pcrCount || n > 0 && pcr <= pcrs[n-1] {
			return tpm2.TPMLPCRSelection{}, fmt.Errorf("PCRs must be from 0 to %d, in rising order", pcrCount-1)
		}
		bitmap[pcr/8] |= 1 << (pcr % 8)
	}
	return tpm2.TPMLPCRSelection{PCRSelections: []tpm2.TPMSPCRSelection{{Hash: tpm2.TPMAlgSHA256, PCRSelect: bitmap}}}, nil
}

func (i Issuer) signedPart(licence Licence) Signed {
	var steps Policy
	if licence.Epoch != 0 {
		steps = Policy{i.Key.approved(licence.Epoch, nil)}
	}
	return approval(append(steps, clockBefore(licence.Deadline)).Digest(), i.licensed(nil).ref)
}

func (a Approval) signedPart(epoch uint64) (Signed, error) {
	steps, err := a.steps()
	return approval(steps.Digest(), epochRef(epoch)), err
}

func (a Approval) steps() (Policy, error) {
	selection, err := Selection(a.PCRs)
	if err != nil {
		return nil, err
	}
	// An empty digest would make PolicyPCR accept whatever the PCRs hold.
	if len(a.Digest) != len(Signed{}) {
		return nil, errors.New("the digest of the PCRs is not SHA-256")
	}
	return Policy{pcrsEqual(selection, a.Digest)}, nil
}

// The two refs begin differently, so that an approval never passes for a licence.
func (i Issuer) licensed(signature []byte) authorised {
	return authorised{by: i.Key, ref: append([]byte("licence "), i.Serial...), signature: signature}
}

func (a Authority) approved(epoch uint64, signature []byte) authorised {
	return authorised{by: a, ref: epochRef(epoch), signature: signature}
}

func epochRef(epoch uint64) []byte { return binary.BigEndian.AppendUint64([]byte("platform "), epoch) }
