// Package thales is the command set that the Estonian card of 2025 and the Finnish card share.
package thales

import (
	"crypto"
	"encoding/binary"
	"fmt"
	"slices"

	"vcard/apdu"
	"vcard/iso7816"
	"vcard/pkcs15"
	"vcard/profile/internal/fixed"
)

// Root returns an empty MF, which is the card's one application.
func Root() *iso7816.File { return fixed.DF(iso7816.MF, pkcs15.AID) }

// Dialect returns the commands of a card with this ATR and these keys.
func Dialect(atr string, keys []iso7816.KeySlot) iso7816.Dialect {
	return iso7816.Dialect{
		ATR:       []byte(atr),
		PINFormat: iso7816.PaddedPIN(fixed.MaxPINLength, 0x00),
		Keys:      keys,
		// The high nibble gives only the size of the hash: SHA-3 goes by the same references.
		Algorithms: []iso7816.Algorithm{
			{Reference: []byte{0x34}, Scheme: iso7816.ECDSA, Hash: crypto.SHA224},
			{Reference: []byte{0x44}, Scheme: iso7816.ECDSA, Hash: crypto.SHA256},
			{Reference: []byte{0x54}, Scheme: iso7816.ECDSA, Hash: crypto.SHA384},
			{Reference: []byte{0x64}, Scheme: iso7816.ECDSA, Hash: crypto.SHA512},
			{Scheme: iso7816.ECDH},
		},
		QuietShortRead: true,
		Describe:       describeFile,
		Instructions: []iso7816.Instruction{
			fixed.SelectWithLogout(),
			{INS: 0xCB, Name: "GET DATA", Run: describePIN},
		},
	}
}

// describeFile has an EF's size under tag 81, where the standard has 80.
func describeFile(file *iso7816.File) []byte {
	id := apdu.TLV(0x83, binary.BigEndian.AppendUint16(nil, file.ID))
	activated := apdu.TLV(0x8A, []byte{0x05})
	if file.Kind == iso7816.KindDF {
		return slices.Concat(apdu.TLV(0x82, []byte{0x38}), id, activated)
	}
	size := apdu.TLV(0x81, binary.BigEndian.AppendUint16(nil, uint16(file.Size())))
	return slices.Concat(size, apdu.TLV(0x82, []byte{0x01}), id, activated)
}

// The data objects that describe a PIN.
const (
	tagPIN                 apdu.Tag = 0xA0
	tagReference           apdu.Tag = 0x83
	tagContactRules        apdu.Tag = 0x8C
	tagContactlessRules    apdu.Tag = 0x9C
	tagCounters            apdu.Tag = 0xDF21
	tagCredentials         apdu.Tag = 0xDF27
	tagLength              apdu.Tag = 0xDF28
	tagChangedSinceIssuing apdu.Tag = 0xDF2F
)

func describePIN(session *iso7816.Session, command apdu.Command) ([]byte, error) {
	if command.P1 != 0x00 || command.P2 != 0xFF {
		return nil, apdu.WrongParameters
	}
	if len(command.Data) == 0 {
		return nil, apdu.WrongLength
	}
	query, err := apdu.ParseTemplate(tagPIN, command.Data)
	if err != nil {
		return nil, err
	}
	reference, _ := query.Find(tagReference)
	if len(reference) != 1 {
		return nil, fmt.Errorf("%w: the query names no PIN", apdu.WrongData)
	}
	left, err := session.TriesLeft(reference[0])
	if err != nil {
		return nil, err
	}
	const unlimited = 0xFF
	rules := []byte{0xF0, 0x00, 0x00, 0x00}
	// Older releases of Web eID take the tries from byte 20, so order and sizes are fixed.
	return apdu.TLV(tagPIN,
		apdu.TLV(tagReference, reference),
		apdu.TLV(tagContactRules, rules),
		apdu.TLV(tagContactlessRules, rules),
		apdu.TLV(tagCounters, []byte{byte(left), unlimited, unlimited, unlimited}),
		apdu.TLV(tagCredentials, []byte{unlimited, unlimited}),
		apdu.TLV(tagLength, []byte{fixed.MaxPINLength}),
		// The holder chose the PIN, so no client need insist on a change before its first use.
		apdu.TLV(tagChangedSinceIssuing, []byte{0x01}),
	), nil
}
