package pkcs15card

import (
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"math/big"
	"slices"

	"vcard/apdu"
	"vcard/iso7816"
	"vcard/profile"
)

// proprietaryData is P1 of every GET DATA and PUT DATA.
const proprietaryData = 0x01

// P2 of GET DATA.
const (
	dataModulus      = 0x01
	dataExponent     = 0x02
	dataPoint        = 0x86
	dataApplet       = 0xA0
	dataFileList     = 0xA1
	dataCapabilities = 0xAA
)

func getData(session *iso7816.Session, command apdu.Command) ([]byte, error) {
	if command.P1 != proprietaryData {
		return nil, apdu.WrongParameters
	}
	if len(command.Data) > 0 {
		return nil, apdu.WrongLength
	}
	folder, file := session.Current()
	switch command.P2 {
	case dataApplet:
		return appletInformation(session.Image()), nil
	case dataCapabilities:
		return capabilities(), nil
	case dataFileList:
		var ids []uint16
		for _, child := range folder.Children {
			ids = append(ids, child.ID)
		}
		return words(ids...), nil
	case dataModulus, dataExponent, dataPoint:
		return publicKeyPart(file, command.P2)
	}
	return nil, apdu.ReferenceNotFound
}

// appletInformation is a name, a version, the serial number and the change counter by which OpenSC keys its cache.
func appletInformation(image *iso7816.Image) []byte {
	// Below 4.5 the driver does not chain commands, and makes raw RSA signatures by deciphering.
	version := []byte{4, 5, 0}
	serial := make([]byte, profile.SerialLength)
	copy(serial, image.Serial)
	return slices.Concat([]byte("vcard"), version, serial, words(uint16(image.Changes)))
}

// capabilities has the largest keys that some TPM can hold. Asking ours would wake it for every client that starts.
func capabilities() []byte {
	const format, hasRSA, hasEC, noDES, noAES = 1, 0x01, 0x08, 0, 0
	largestRSA, largestEC := uint16(iso7816.RSA3072.Bits()), uint16(iso7816.P384.Bits())
	return append([]byte{format}, words(hasRSA|hasEC, largestRSA, noDES, noAES, largestEC)...)
}

func publicKeyPart(file *iso7816.File, part byte) ([]byte, error) {
	switch {
	case file == nil:
		return nil, apdu.NoCurrentEF
	case file.Kind != iso7816.KindKey:
		return nil, apdu.WrongFileType
	case file.Key == nil || file.Key.Type.IsRSA() == (part == dataPoint):
		return nil, apdu.ReferenceNotFound
	}
	public, err := x509.ParsePKIXPublicKey(file.Key.Public)
	switch public := public.(type) {
	case *rsa.PublicKey:
		if part == dataExponent {
			return big.NewInt(int64(public.E)).Bytes(), nil
		}
		return public.N.Bytes(), nil
	case *ecdsa.PublicKey:
		point, err := public.Bytes()
		return apdu.TLV(dataPoint, point), err
	}
	return nil, fmt.Errorf("the public key in file %04X is unreadable: %w", file.ID, err)
}

// The key parts by P2 of PUT DATA, which means one thing for an RSA key and another for an EC key.
var (
	rsaKeyParts = map[byte]iso7816.KeyPart{
		0x80: iso7816.PartModulus, 0x81: iso7816.PartPublicExponent, 0x83: iso7816.PartP, 0x84: iso7816.PartQ,
		0x85: iso7816.PartDerived, 0x86: iso7816.PartDerived, 0x87: iso7816.PartDerived,
	}
	ecKeyParts = map[byte]iso7816.KeyPart{0x86: iso7816.PartPoint, 0x87: iso7816.PartScalar}
)

// putData loads keys. The driver also sends it to erase the card and to make PINs, which only the command line does.
func putData(session *iso7816.Session, command apdu.Command) ([]byte, error) {
	parts := rsaKeyParts
	if _, file := session.Current(); file != nil && file.Kind == iso7816.KindKey && !file.KeyType.IsRSA() {
		parts = ecKeyParts
	}
	part, known := parts[command.P2]
	if command.P1 != proprietaryData || !known {
		return nil, apdu.WrongParameters
	}
	return nil, session.LoadKey(part, command.Data)
}
