package iso7816

import (
	"crypto/rand"

	"vcard/apdu"
)

const insGetResponse = 0xC0

// The bits of an interindustry CLA.
const (
	claProprietary     = 0x80
	claFurtherChannels = 0x40
	claReserved        = 0x20
	claSecureMessaging = 0x0C
	claChannel         = 0x03
)

// standardInstructions are those that every card has. CREATE FILE, GET DATA and PUT DATA are left to
// dialects, since the standard leaves the meaning of their data to each card.
func standardInstructions() []Instruction {
	return []Instruction{
		{INS: 0xA4, Name: "SELECT", Run: (*Session).selectFile},
		{INS: 0xB0, Name: "READ BINARY", Run: (*Session).readBinary},
		{INS: 0xD6, Name: "UPDATE BINARY", Run: (*Session).updateBinary},
		{INS: 0xE4, Name: "DELETE FILE", Run: (*Session).deleteFile},
		{INS: 0x20, Name: "VERIFY", Run: (*Session).verify},
		{INS: 0x24, Name: "CHANGE REFERENCE DATA", Run: (*Session).changePIN},
		{INS: 0x2C, Name: "RESET RETRY COUNTER", Run: (*Session).unblockPIN},
		{INS: 0x22, Name: "MANAGE SECURITY ENVIRONMENT", Run: (*Session).manageEnvironment},
		{INS: 0x2A, Name: "PERFORM SECURITY OPERATION", Run: (*Session).performOperation},
		{INS: 0x86, Name: "GENERAL AUTHENTICATE", Run: (*Session).generalAuthenticate},
		{INS: 0x88, Name: "INTERNAL AUTHENTICATE", Run: (*Session).internalAuthenticate},
		{INS: 0x46, Name: "GENERATE ASYMMETRIC KEY PAIR", Run: (*Session).generateKey},
		{INS: 0x84, Name: "GET CHALLENGE", Run: getChallenge},
	}
}

// findInstruction returns the first instruction that matches the command's CLA and INS.
func findInstruction(instructions []Instruction, command apdu.Command) (Instruction, error) {
	class := command.CLA
	if class&claProprietary == 0 {
		switch {
		case class&claFurtherChannels != 0:
			return Instruction{}, apdu.ChannelUnsupported
		case class&claReserved != 0:
			return Instruction{}, apdu.ClassUnsupported
		case class&claChannel != 0:
			return Instruction{}, apdu.ChannelUnsupported
		case class&claSecureMessaging != 0:
			return Instruction{}, apdu.SecureMessagingUnsupported
		}
		class &^= apdu.ChainBit
	}
	classKnown, inOtherClass := false, command.INS == insGetResponse
	for _, instruction := range instructions {
		if instruction.CLA == class && instruction.INS == command.INS {
			if instruction.Run == nil {
				return Instruction{}, apdu.InstructionUnsupported
			}
			return instruction, nil
		}
		classKnown = classKnown || instruction.CLA == class
		inOtherClass = inOtherClass || instruction.INS == command.INS
	}
	if !classKnown || inOtherClass {
		return Instruction{}, apdu.ClassUnsupported
	}
	return Instruction{}, apdu.InstructionUnsupported
}

// getChallenge draws on the kernel, since a TPM gives a few dozen bytes a command and would have to be woken for them.
func getChallenge(_ *Session, command apdu.Command) ([]byte, error) {
	if command.P1 != 0 || command.P2 != 0 {
		return nil, apdu.WrongParameters
	}
	if len(command.Data) > 0 || command.Ne == 0 || command.Ne > apdu.MaxData {
		return nil, apdu.WrongLength
	}
	challenge := make([]byte, command.Ne)
	_, err := rand.Read(challenge)
	return challenge, err
}
