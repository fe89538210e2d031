// Package ca turns requests that the registration authority has approved into certificates. It
// knows nothing of TPMs or invitations.
package ca

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"time"

	"vcard/profile"
)

// Authority is what the registration authority needs of a CA.
type Authority interface {
	// Issue returns a key's certificate followed by the CA's own, or ErrExternal.
	Issue(Request) ([]*x509.Certificate, error)
	// SignCRL returns a DER revocation list, or ErrExternal.
	SignCRL(number int64, entries []Revocation, now time.Time) ([]byte, error)
}

// ErrExternal means that the work is left to a CA which the issuer cannot reach.
var ErrExternal = errors.New("the CA is external")

// Service is the purpose of a key that its holder shows to one service, under a pseudonym.
const Service profile.Purpose = "service"

// Request asks for a certificate.
type Request struct {
	Purpose profile.Purpose
	// PublicKey is a DER SubjectPublicKeyInfo, and Subject a DER Name.
	PublicKey, Subject []byte
	// CanDecrypt marks a key that also decrypts or does ECDH.
	CanDecrypt          bool
	NotBefore, NotAfter time.Time
}

// clockSkew is how far behind ours a relying party's clock may be.
const clockSkew = 5 * time.Minute

// NewRequest asks for a certificate in a holder's name.
func NewRequest(purpose profile.Purpose, publicKey []byte, subject pkix.Name, now time.Time, days int) (Request, error) {
	name, err := asn1.Marshal(subject.ToRDNSequence())
	if err != nil {
		return Request{}, fmt.Errorf("encoding the subject: %w", err)
	}
	start := now.Add(-clockSkew).UTC().Truncate(time.Second)
	return Request{Purpose: purpose, PublicKey: publicKey, Subject: name, NotBefore: start, NotAfter: start.AddDate(0, 0, days)}, nil
}

// NewServiceRequest asks for a certificate that says nothing of its holder or card. Its name is
// random, and its dates are those of every service certificate of the month.
func NewServiceRequest(publicKey []byte, now time.Time, days int) (Request, error) {
	request, err := NewRequest(Service, publicKey, pkix.Name{CommonName: hex.EncodeToString(random(16))}, now, days)
	year, month, _ := request.NotBefore.Date()
	request.NotBefore = time.Date(year, month, 1, 0, 0, 0, 0, time.UTC)
	request.NotAfter = request.NotBefore.AddDate(0, 1, days)
	return request, err
}

// Usage returns the key usage and extended key usages that the certificate should have.
func (r Request) Usage() (x509.KeyUsage, []x509.ExtKeyUsage, error) {
	key, err := x509.ParsePKIXPublicKey(r.PublicKey)
	if err != nil {
		return 0, nil, fmt.Errorf("reading the request's key: %w", err)
	}
	switch r.Purpose {
	case profile.NonRepudiation:
		return x509.KeyUsageContentCommitment, nil, nil
	case profile.Authentication, Service:
		usage := x509.KeyUsageDigitalSignature
		if _, isRSA := key.(*rsa.PublicKey); r.CanDecrypt && isRSA {
			usage |= x509.KeyUsageKeyEncipherment
		} else if r.CanDecrypt {
			usage |= x509.KeyUsageKeyAgreement
		}
		return usage, []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}, nil
	}
	return 0, nil, fmt.Errorf("no certificate has the purpose %q", r.Purpose)
}

// FormatSerial writes a certificate's serial number as whole bytes in hexadecimal.
func FormatSerial(serial *big.Int) string { return hex.EncodeToString(serial.Bytes()) }

// JoinChain puts certificates end to end, as x509.ParseCertificates reads them.
func JoinChain(chain []*x509.Certificate) []byte {
	var joined []byte
	for _, certificate := range chain {
		joined = append(joined, certificate.Raw...)
	}
	return joined
}

func random(length int) []byte {
	bytes := make([]byte, length)
	_, _ = rand.Read(bytes) // never fails
	return bytes
}
