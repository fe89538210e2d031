package belpic

import (
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/binary"
	"fmt"
	"slices"

	"vcard/iso7816"
	"vcard/profile"
	"vcard/profile/internal/fixed"
	"vcard/profile/internal/person"
)

// The files of the national register.
var (
	identityPath          = fixed.Path{identityFolder, 0x4031}
	identitySignaturePath = fixed.Path{identityFolder, 0x4032}
	addressPath           = fixed.Path{identityFolder, 0x4033}
	addressSignaturePath  = fixed.Path{identityFolder, 0x4034}
	photoPath             = fixed.Path{identityFolder, 0x4035}
	cardPublicKeyPath     = fixed.Path{identityFolder, 0x4040}
	registerPath          = fixed.Path{belpicFolder, 0x503C}
)

// The tags of the identity file that do not simply count up from 1.
const (
	tagPhotoHash   = 0x11
	tagCardKeyHash = 0x1A
)

// chipNumber is the card's serial, filled up to the 16 bytes that clients expect.
func chipNumber(serial []byte) []byte {
	number := make([]byte, 16)
	copy(number, "vcard")
	copy(number[max(0, len(number)-len(serial)):], serial)
	return number
}

// cardNumber is three zeros, seven digits drawn from the serial, and their remainder by 97.
func cardNumber(serial []byte) string {
	hash := sha256.Sum256(serial)
	number := binary.BigEndian.Uint64(hash[:]) % 10_000_000
	return fmt.Sprintf("%010d%02d", number, (number+96)%97+1)
}

// records encodes values under the tags 1, 2, 3 and so on.
func records(values ...string) []byte {
	var file []byte
	for i, value := range values {
		file = appendRecord(file, byte(i+1), []byte(value))
	}
	return file
}

// appendRecord adds a one-byte tag, a one-byte length and the value.
func appendRecord(file []byte, tag byte, value []byte) []byte {
	return append(append(file, tag, byte(len(value))), value...)
}

// writeIdentity writes the identity, address and photo, tied together as clients check them: the identity holds the hashes
// of the photo and the card key, and the address is signed together with the identity's signature.
func (a *Applet) writeIdentity(root *iso7816.File, issuance profile.Issuance) error {
	c, err := citizenOf(issuance.Holder)
	if err != nil {
		return err
	}
	const (
		dateLayout                   = "02.01.2006"
		thirdInitial, nobility       = "", ""
		citizenCard, noSpecialStatus = "1", "0"
	)
	identity := records(
		cardNumber(issuance.Serial), string(chipNumber(issuance.Serial)),
		issuance.Time.Format(dateLayout), person.Expiry(issuance.Time).Format(dateLayout), c.town,
		c.digits, c.Surname, c.Given, thirdInitial, c.nationality, c.birthPlace, c.birthDate(), c.sex,
		nobility, citizenCard, noSpecialStatus,
	)
	identity = appendRecord(identity, tagPhotoHash, a.digest(c.photo))
	if issuance.CardKey != nil {
		identity = appendRecord(identity, tagCardKeyHash, a.digest(issuance.CardKey.Public))
		cardPublicKeyPath.Write(root, issuance.CardKey.Public)
		cardKeyPath.WriteKey(root, issuance.CardKey)
	}
	address := records(c.street, c.postcode, c.town)
	identityPath.Write(root, identity)
	addressPath.Write(root, address)
	photoPath.Write(root, c.photo)
	if err := a.signAsRegister(root, issuance, identity, address); err != nil {
		return fmt.Errorf("signing the identity files: %w", err)
	}
	return nil
}

// signAsRegister signs with a key that exists only during this call. Its signatures show that the files belong together,
// and vouch for nothing.
func (a *Applet) signAsRegister(root *iso7816.File, issuance profile.Issuance, identity, address []byte) error {
	key, err := a.NewRegisterKey()
	if err != nil {
		return err
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{Country: []string{"BE"}, CommonName: "TEST RRN"},
		NotBefore: issuance.Time,
		NotAfter:  person.Expiry(issuance.Time),
		KeyUsage:  x509.KeyUsageDigitalSignature | x509.KeyUsageContentCommitment,
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return err
	}
	identitySignature, err := crypto.SignMessage(key, rand.Reader, identity, a.Hash)
	if err != nil {
		return err
	}
	addressSignature, err := crypto.SignMessage(key, rand.Reader, slices.Concat(address, identitySignature), a.Hash)
	if err != nil {
		return err
	}
	registerPath.Write(root, certificate)
	identitySignaturePath.Write(root, identitySignature)
	addressSignaturePath.Write(root, addressSignature)
	return nil
}

func (a *Applet) digest(data []byte) []byte {
	hash := a.Hash.New()
	hash.Write(data)
	return hash.Sum(nil)
}
