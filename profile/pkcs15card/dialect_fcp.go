package pkcs15card

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"vcard/apdu"
	"vcard/iso7816"
)

// The data objects of an FCP.
const (
	fcpTemplate    apdu.Tag = 0x62
	fcpDataSize    apdu.Tag = 0x80
	fcpKeyBits     apdu.Tag = 0x81
	fcpDescriptor  apdu.Tag = 0x82
	fcpIdentifier  apdu.Tag = 0x83
	fcpName        apdu.Tag = 0x84
	fcpProprietary apdu.Tag = 0x85
	fcpSecurity    apdu.Tag = 0x86
	fcpLifeCycle   apdu.Tag = 0x8A
)

// The file descriptors.
const (
	descriptorEF     = 0x01
	descriptorRSAKey = 0x11
	descriptorECKey  = 0x22
	descriptorDF     = 0x38
)

// secretKeyDescriptors are those of DES, AES and generic secrets, none of which the card holds.
var secretKeyDescriptors = []byte{0x19, 0x29, 0x41}

// lifeCycleActivated is the state of every file. In the creation state, the driver would skip VERIFY and report success.
const lifeCycleActivated = 0x07

// The security attributes are four rules of a nibble each, and a spare byte. Any other nibble is a PIN's reference.
//
//	DF:  create DF, create EF, delete, unused
//	EF:  read, update, delete, unused
//	key: use, load, delete, generate
const (
	nibbleAlways = 0x0
	nibbleNever  = 0xF
)

func nibbleOf(rule iso7816.Rule) byte {
	if reference, ok := rule.PIN(); ok && reference != nibbleAlways && reference < nibbleNever {
		return reference
	}
	if rule == iso7816.Always {
		return nibbleAlways
	}
	return nibbleNever
}

func ruleOf(nibble byte) iso7816.Rule {
	switch nibble {
	case nibbleAlways:
		return iso7816.Always
	case nibbleNever:
		return iso7816.Never
	}
	return iso7816.AfterPIN(nibble)
}

func describeFile(file *iso7816.File) []byte {
	var size, name []byte
	var descriptor byte
	access := file.Access
	rules := [4]iso7816.Rule{access.Read, access.Update, access.Delete, iso7816.Never}
	switch file.Kind {
	case iso7816.KindEF:
		descriptor, size = descriptorEF, apdu.TLV(fcpDataSize, words(uint16(file.Size())))
	case iso7816.KindDF:
		descriptor, rules[0], rules[1] = descriptorDF, access.Create, access.Create
		if len(file.Name) > 0 {
			name = apdu.TLV(fcpName, file.Name)
		}
	case iso7816.KindKey:
		descriptor, size = descriptorECKey, apdu.TLV(fcpKeyBits, words(uint16(file.KeyType.Bits())))
		if file.KeyType.IsRSA() {
			descriptor = descriptorRSAKey
		}
		rules[0], rules[3] = access.Update, access.Update
		if file.Key != nil {
			rules[0] = iso7816.AfterPIN(file.Key.PIN)
		}
	}
	security := []byte{nibbleOf(rules[0])<<4 | nibbleOf(rules[1]), nibbleOf(rules[2])<<4 | nibbleOf(rules[3]), 0xFF}
	return slices.Concat(size, apdu.TLV(fcpDescriptor, []byte{descriptor}), apdu.TLV(fcpIdentifier, words(file.ID)),
		name, apdu.TLV(fcpSecurity, security), apdu.TLV(fcpLifeCycle, []byte{lifeCycleActivated}))
}

func createFile(session *iso7816.Session, command apdu.Command) ([]byte, error) {
	if command.P1 != 0 || command.P2 != 0 {
		return nil, apdu.WrongParameters
	}
	if len(command.Data) == 0 {
		return nil, apdu.WrongLength
	}
	fcp, err := apdu.ParseTemplate(fcpTemplate, command.Data)
	if err != nil {
		return nil, err
	}
	if isSessionSecret(fcp) {
		return nil, nil
	}
	file, err := fileFromFCP(fcp)
	if err != nil {
		return nil, err
	}
	return nil, session.CreateFile(file)
}

// isSessionSecret spots the file that OpenSC creates before each ECDH, to stand for the result. It keeps the secret
// itself and never turns to that file again, so the card acknowledges it and stores nothing.
func isSessionSecret(fcp apdu.Objects) bool {
	const sessionObject = 0x01
	flags, _ := fcp.Find(fcpProprietary)
	descriptor, _ := fcp.Find(fcpDescriptor)
	return len(flags) == 2 && flags[1]&sessionObject != 0 &&
		len(descriptor) == 1 && slices.Contains(secretKeyDescriptors, descriptor[0])
}

func fileFromFCP(fcp apdu.Objects) (*iso7816.File, error) {
	descriptor, _ := fcp.Find(fcpDescriptor)
	id, _ := fcp.Find(fcpIdentifier)
	security, _ := fcp.Find(fcpSecurity)
	if len(descriptor) != 1 || len(id) != 2 || len(security) != 3 {
		return nil, fmt.Errorf("%w: an FCP needs a descriptor, an identifier and security attributes", apdu.WrongData)
	}
	first, second := ruleOf(security[0]>>4), ruleOf(security[0]&0x0F)
	file := &iso7816.File{ID: binary.BigEndian.Uint16(id), Access: iso7816.Access{Delete: ruleOf(security[1] >> 4)}}
	if descriptor[0] == descriptorDF {
		if first != second {
			return nil, fmt.Errorf("%w: a DF has one rule for creating files", apdu.WrongData)
		}
		name, _ := fcp.Find(fcpName)
		file.Kind, file.Name, file.Access.Create = iso7816.KindDF, bytes.Clone(name), first
		return file, nil
	}

	field, found := fcp.Find(fcpDataSize)
	if !found {
		field, _ = fcp.Find(fcpKeyBits)
	}
	if len(field) != 2 {
		return nil, fmt.Errorf("%w: the FCP needs a size of two bytes", apdu.WrongData)
	}
	size := int(binary.BigEndian.Uint16(field))
	file.Access.Update = second
	switch descriptor[0] {
	case descriptorEF:
		file.Kind, file.Data, file.Access.Read = iso7816.KindEF, make([]byte, size), first
	case descriptorRSAKey, descriptorECKey:
		if first != second || ruleOf(security[1]&0x0F) != second {
			return nil, fmt.Errorf("%w: one PIN guards the use, loading and generation of a key", apdu.WrongData)
		}
		file.Kind, file.KeyType = iso7816.KindKey, keyTypeOf(descriptor[0] == descriptorRSAKey, size)
	default:
		return nil, fmt.Errorf("%w: files with the descriptor %02X", iso7816.ErrUnsupported, descriptor[0])
	}
	return file, nil
}

// keyTypeOf returns "" for a size that the card lacks, which CreateFile refuses.
func keyTypeOf(isRSA bool, bits int) iso7816.KeyType {
	for _, keyType := range keyTypes() {
		if keyType.IsRSA() == isRSA && keyType.Bits() == bits {
			return keyType
		}
	}
	return ""
}
