package esteid2018

import (
	"bytes"
	"fmt"

	"vcard/apdu"
	"vcard/iso7816"
	"vcard/profile/internal/fixed"
)

const atr = "\x3B\xDB\x96\x00\x80\xB1\xFE\x45\x1F\x83\x00\x12\x23\x3F\x53\x65\x49\x44\x0F\x90\x00\xF1"

func dialect(keys []iso7816.KeySlot) iso7816.Dialect {
	return iso7816.Dialect{
		ATR:       []byte(atr),
		PINFormat: iso7816.PaddedPIN(fixed.MaxPINLength, 0xFF),
		Keys:      keys,
		// Each algorithm has a short reference, and a long one that OpenSC 0.23 sends.
		Algorithms: []iso7816.Algorithm{
			{Reference: []byte{0x04}, Scheme: iso7816.ECDSA},
			{Reference: []byte{0xFF, 0x20, 0x08, 0x00}, Scheme: iso7816.ECDSA},
			{Reference: []byte{0x54}, Scheme: iso7816.ECDSA},
			{Reference: []byte{0xFF, 0x15, 0x08, 0x00}, Scheme: iso7816.ECDSA},
			{Reference: []byte{0x0B}, Scheme: iso7816.ECDH},
			{Reference: []byte{0xFF, 0x30, 0x04, 0x00}, Scheme: iso7816.ECDH},
		},
		QuietShortRead: true,
		Instructions: []iso7816.Instruction{
			fixed.SelectWithLogout(),
			{INS: 0xCB, Name: "GET DATA", Run: describePIN},
		},
	}
}

// describePIN answers the one query that clients make: for the header of a PIN's security data object.
func describePIN(session *iso7816.Session, command apdu.Command) ([]byte, error) {
	if command.P1 != 0x3F || command.P2 != 0xFF {
		return nil, apdu.WrongParameters
	}
	const numberOffset = 6
	if len(command.Data) <= numberOffset {
		return nil, apdu.WrongLength
	}
	number := command.Data[numberOffset]
	if !bytes.Equal(command.Data, []byte{0x4D, 0x08, 0x70, 0x06, 0xBF, 0x81, number, 0x02, 0xA0, 0x80}) {
		return nil, fmt.Errorf("%w: not a query for a PIN", apdu.WrongData)
	}
	for _, pin := range session.Image().PINs {
		// The number is the reference without the bit that makes a PIN local to a folder.
		if pin.Reference&0x7F != number {
			continue
		}
		left, err := session.TriesLeft(pin.Reference)
		if err != nil {
			return nil, err
		}
		// OpenSC takes the tries from byte 13, and only from an answer that is long enough to have the access rules.
		rules := []byte{0xF3, 0x00, 0x00, 0x73, 0x43, 0x00}
		return apdu.TLV(0x70, apdu.TLV(0xBF8100|apdu.Tag(number), apdu.TLV(0xA0,
			apdu.TLV(0x9A, []byte{byte(pin.Tries)}),
			apdu.TLV(0x9B, []byte{byte(left)}),
			apdu.TLV(0xA1, apdu.TLV(0x8C, rules), apdu.TLV(0x9C, rules)),
		))), nil
	}
	return nil, iso7816.ErrNoSuchPIN
}
