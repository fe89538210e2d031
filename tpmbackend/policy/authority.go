package policy

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/asn1"
	"encoding/base64"
	"errors"
	"fmt"
	"math/big"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
)

const coordinateSize = 32

// ErrSignature is a grant, licence or approval that its authority did not sign.
var ErrSignature = errors.New("the signature does not verify")

// Authority is the public half of a P-256 key that signs policies: a card's birth key, or an issuer's licence key.
// Authorities can be compared with ==.
type Authority struct {
	point      [1 + 2*coordinateSize]byte
	objectName [2 + len(Signed{})]byte
}

// NewAuthority takes an *ecdsa.PublicKey on P-256, the curve that every TPM has.
func NewAuthority(public crypto.PublicKey) (Authority, error) {
	var a Authority
	key, isEC := public.(*ecdsa.PublicKey)
	if !isEC || key.Curve != elliptic.P256() {
		return a, errors.New("a policy key must be an EC key on P-256")
	}
	point, err := key.Bytes()
	if err != nil {
		return a, err
	}
	copy(a.point[:], point)
	copy(a.objectName[:], nameOf(crypto.SHA256, a.Public()).Buffer)
	return a, nil
}

// MarshalText gives the uncompressed point in base64.
func (a Authority) MarshalText() ([]byte, error) {
	return base64.StdEncoding.AppendEncode(nil, a.point[:]), nil
}

// UnmarshalText refuses a point that is not on the curve.
func (a *Authority) UnmarshalText(text []byte) error {
	point, err := base64.StdEncoding.AppendDecode(nil, text)
	if err != nil {
		return fmt.Errorf("policy key: %w", err)
	}
	key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	if err != nil {
		return fmt.Errorf("policy key: %w", err)
	}
	*a, err = NewAuthority(key)
	return err
}

// Public is the key as it is loaded into a TPM.
func (a Authority) Public() tpm2.TPMTPublic { return a.public(crypto.SHA256) }

func (a Authority) public(nameAlg crypto.Hash) tpm2.TPMTPublic {
	return tpm2.TPMTPublic{
		Type:             tpm2.TPMAlgECC,
		NameAlg:          algorithm(nameAlg),
		ObjectAttributes: tpm2.TPMAObject{SignEncrypt: true},
		Parameters:       tpm2.NewTPMUPublicParms(tpm2.TPMAlgECC, &tpm2.TPMSECCParms{CurveID: tpm2.TPMECCNistP256}),
		Unique: tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &tpm2.TPMSECCPoint{
			X: tpm2.TPM2BECCParameter{Buffer: a.point[1 : 1+coordinateSize]},
			Y: tpm2.TPM2BECCParameter{Buffer: a.point[1+coordinateSize:]},
		}),
	}
}

// Ticket has a TPM check a signature. The ticket is good until the TPM is cleared.
func (a Authority) Ticket(tpm transport.TPM, digest Signed, signature tpm2.TPMTSignature) (ticket tpm2.TPMTTKVerified, err error) {
	err = a.loaded(tpm, crypto.SHA256, func(key tpm2.NamedHandle) error {
		verified, err := tpm2.VerifySignature{KeyHandle: key, Digest: tpm2.TPM2BDigest{Buffer: digest[:]}, Signature: signature}.Execute(tpm)
		if errors.Is(err, tpm2.TPMRCSignature) {
			return fmt.Errorf("%w (%w)", ErrSignature, err)
		}
		if err == nil {
			ticket = verified.Validation
		}
		return err
	})
	return ticket, err
}

// loaded puts the key in the owner hierarchy, as the null hierarchy gives no tickets.
func (a Authority) loaded(tpm transport.TPM, nameAlg crypto.Hash, use func(tpm2.NamedHandle) error) error {
	key, err := tpm2.LoadExternal{InPublic: tpm2.New2B(a.public(nameAlg)), Hierarchy: tpm2.TPMRHOwner}.Execute(tpm)
	if err != nil {
		return err
	}
	err = use(tpm2.NamedHandle{Handle: key.ObjectHandle, Name: key.Name})
	_, flushErr := tpm2.FlushContext{FlushHandle: key.ObjectHandle}.Execute(tpm)
	return errors.Join(err, flushErr)
}

func (a Authority) name() tpm2.TPM2BName { return tpm2.TPM2BName{Buffer: a.objectName[:]} }

func (a Authority) verify(digest Signed, signature []byte) error {
	key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), a.point[:])
	if err != nil || !ecdsa.VerifyASN1(key, digest[:], signature) {
		return ErrSignature
	}
	return nil
}

// approval is what an authority signs for PolicyAuthorize.
func approval(approved Digest, ref []byte) Signed { return hash([]byte(approved), ref) }

func sign(signer crypto.Signer, digest Signed) ([]byte, error) {
	return signer.Sign(rand.Reader, digest[:], crypto.SHA256)
}

func tpmSignature(der []byte) (tpm2.TPMTSignature, error) {
	var pair struct{ R, S *big.Int }
	rest, err := asn1.Unmarshal(der, &pair)
	if err != nil || len(rest) > 0 || max(pair.R.BitLen(), pair.S.BitLen()) > 8*coordinateSize {
		return tpm2.TPMTSignature{}, ErrSignature
	}
	return tpm2.TPMTSignature{
		SigAlg: tpm2.TPMAlgECDSA,
		Signature: tpm2.NewTPMUSignature(tpm2.TPMAlgECDSA, &tpm2.TPMSSignatureECC{
			Hash:       tpm2.TPMAlgSHA256,
			SignatureR: tpm2.TPM2BECCParameter{Buffer: pair.R.FillBytes(make([]byte, coordinateSize))},
			SignatureS: tpm2.TPM2BECCParameter{Buffer: pair.S.FillBytes(make([]byte, coordinateSize))},
		}),
	}, nil
}
