package belpic

import (
	"fmt"
	"slices"

	"vcard/apdu"
	"vcard/iso7816"
	"vcard/profile/internal/fixed"
)

const (
	pinBlockLength = 8

	insSelect               = 0xA4
	insManageEnvironment    = 0x22
	insInternalAuthenticate = 0x88

	setEnvironment         = 0x41
	templateAuthentication = 0xA4
	templateSignature      = 0xB6
	tagAlgorithm           = 0x80
	tagKey                 = 0x84
)

func (a *Applet) dialect(keys []iso7816.KeySlot) iso7816.Dialect {
	authenticate := iso7816.Instruction{INS: insInternalAuthenticate, Name: "INTERNAL AUTHENTICATE"}
	if a.CardKey {
		keys = append(keys, iso7816.KeySlot{Reference: cardKeyReference, Path: cardKeyPath})
		authenticate.Run = answerChallenge
	}
	instructions := []iso7816.Instruction{
		{INS: insSelect, Name: "SELECT", Run: selectFile},
		{INS: insManageEnvironment, Name: "MANAGE SECURITY ENVIRONMENT", Run: chooseKey},
		authenticate,
		{CLA: 0x80, INS: 0xE4, Name: "GET CARD DATA", Run: a.cardData},
		{CLA: 0x80, INS: 0xE6, Name: "LOG OFF", Run: logOff},
	}
	if a.ReadsRecords {
		instructions = append(instructions, iso7816.Instruction{CLA: 0x80, INS: 0xB2, Name: "READ RECORD", Run: readRecords})
	}
	return iso7816.Dialect{
		ATR:            []byte(a.ATR),
		PINFormat:      iso7816.PINFormat{Length: pinBlockLength, Decode: decodePIN},
		Algorithms:     a.Algorithms,
		Keys:           keys,
		QuietShortRead: true,
		Instructions:   instructions,
	}
}

// decodePIN reads format 2 of ISO 9564, which is in nibbles: 2, the length, the digits, and F to the end.
func decodePIN(block []byte) ([]byte, bool) {
	length := int(block[0] & 0x0F)
	if block[0]>>4 != 2 || length > fixed.MaxPINLength {
		return nil, false
	}
	pin := make([]byte, length)
	wellFormed := true
	for i := range 2 * (len(block) - 1) {
		nibble := block[1+i/2] >> (4 * (1 - i%2)) & 0x0F
		if i < length {
			pin[i] = '0' + nibble
			wellFormed = wellFormed && nibble <= 9
		} else {
			wellFormed = wellFormed && nibble == 0x0F
		}
	}
	return pin, wellFormed
}

// selectFile never describes the file, and finds folders too where P1 asks for an EF.
func selectFile(session *iso7816.Session, command apdu.Command) ([]byte, error) {
	const byID, childEF = 0x00, 0x02
	if command.P1 == childEF && len(command.Data) > 0 {
		command.P1 = byID
	}
	_, err := session.Standard(command)
	return nil, err
}

// chooseKey reads the card's own template, in which one length stands in front and the two objects have none.
func chooseKey(session *iso7816.Session, command apdu.Command) ([]byte, error) {
	if command.P1 != setEnvironment || command.P2 != templateSignature {
		return nil, apdu.WrongParameters
	}
	var refusal error
	switch data := command.Data; {
	case len(data) != 5:
		refusal = apdu.WrongLength
	case data[0] != 4 || data[1] != tagAlgorithm || data[3] != tagKey:
		refusal = fmt.Errorf("%w: expected 04 80 algorithm 84 key", apdu.WrongData)
	case data[4] == cardKeyReference:
		refusal = fmt.Errorf("%w: the card key makes no signatures", apdu.ReferenceNotFound)
	default:
		return nil, setKey(session, templateSignature, data[2], data[4])
	}
	// An empty template fails too, and drops the key that was chosen before.
	command.Data = nil
	_, _ = session.Standard(command)
	return nil, refusal
}

func setKey(session *iso7816.Session, template, algorithm, key byte) error {
	_, err := session.Standard(apdu.Command{
		INS: insManageEnvironment, P1: setEnvironment, P2: template,
		Data: []byte{tagAlgorithm, 1, algorithm, tagKey, 1, key},
	})
	return err
}

// answerChallenge signs with the card key. The challenge counts as a finished SHA-384 hash.
func answerChallenge(session *iso7816.Session, command apdu.Command) ([]byte, error) {
	const ecdsaSHA384, tagChallenge = 0x02, 0x94
	if command.P1 != ecdsaSHA384 || command.P2 != cardKeyReference {
		return nil, apdu.WrongParameters
	}
	objects, err := apdu.ParseTLV(command.Data)
	if err != nil {
		return nil, err
	}
	if len(objects) != 1 || objects[0].Tag != tagChallenge {
		return nil, fmt.Errorf("%w: expected one challenge", apdu.WrongData)
	}
	if err := setKey(session, templateAuthentication, command.P1, command.P2); err != nil {
		return nil, err
	}
	return session.Standard(apdu.Command{INS: insInternalAuthenticate, Data: objects[0].Value})
}

func (a *Applet) cardData(session *iso7816.Session, command apdu.Command) ([]byte, error) {
	withTries := command.P2 == 1 && a.ReportsTries
	if command.P1 != 0 || (command.P2 != 0 && !withTries) {
		return nil, apdu.WrongParameters
	}
	if len(command.Data) > 0 {
		return nil, apdu.WrongLength
	}
	var chipAndSystem [5]byte
	data := slices.Concat(chipNumber(session.Image().Serial), chipAndSystem[:], a.Versions[:])
	if !withTries {
		return data, nil
	}
	left, err := session.TriesLeft(pinReference)
	if err != nil {
		return nil, err
	}
	const noSuchPIN = 0xFF
	return append(data, byte(left), noSuchPIN, noSuchPIN), nil
}

func logOff(session *iso7816.Session, command apdu.Command) ([]byte, error) {
	if command.P1 != 0 || command.P2 != 0 {
		return nil, apdu.WrongParameters
	}
	if len(command.Data) > 0 {
		return nil, apdu.WrongLength
	}
	session.LogoutAll()
	return nil, nil
}

// readRecords returns the fields from tag P1 to tag P2 of the identity or address file, which anyone may read.
func readRecords(session *iso7816.Session, command apdu.Command) ([]byte, error) {
	const recordNotFound apdu.Status = 0x6A83
	root := session.Image().Root
	_, file := session.Current()
	switch {
	case len(command.Data) > 0:
		return nil, apdu.WrongLength
	case file == nil:
		return nil, apdu.NoCurrentEF
	case file != root.Find(identityPath...) && file != root.Find(addressPath...):
		return nil, apdu.WrongFileType
	}
	found := recordsBetween(file.Data, command.P1, command.P2)
	if len(found) == 0 {
		return nil, recordNotFound
	}
	return found, nil
}

func recordsBetween(file []byte, first, last byte) (found []byte) {
	for len(file) >= 2 && len(file) >= 2+int(file[1]) {
		size := 2 + int(file[1])
		if first <= file[0] && file[0] <= last {
			found = append(found, file[:size]...)
		}
		file = file[size:]
	}
	return found
}
