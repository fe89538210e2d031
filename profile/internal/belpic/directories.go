package belpic

import (
	"slices"
	"time"

	"vcard/apdu"
	"vcard/iso7816"
	"vcard/pkcs15"
	"vcard/profile"
	"vcard/profile/internal/fixed"
)

// The files of PKCS #15. OpenSC reads them all, and eid-mw the certificates' directory and TokenInfo.
var (
	applicationsPath = fixed.Path{0x2F00}
	objectsPath      = fixed.Path{belpicFolder, 0x5031}
	tokenInfoPath    = fixed.Path{belpicFolder, 0x5032}
	pinsPath         = fixed.Path{belpicFolder, 0x5034}
	keysPath         = fixed.Path{belpicFolder, 0x5035}
	certificatesPath = fixed.Path{belpicFolder, 0x5037}
)

const tokenLabel = "BELPIC"

// absolute is the only form of path that eid-mw follows.
func absolute(path ...uint16) pkcs15.Path { return append(pkcs15.Path{iso7816.MF}, path...) }

// writeDirectories writes the directories that never change.
func writeDirectories(root *iso7816.File, issuance profile.Issuance) {
	applicationsPath.Write(root, pkcs15.Application{AID: []byte(belpicAID), Label: tokenLabel, Path: absolute(belpicFolder)}.Marshal())
	objectsPath.Write(root, slices.Concat(
		pkcs15.Directory{Kind: pkcs15.PrivateKeys, Path: absolute(keysPath...)}.Marshal(),
		pkcs15.Directory{Kind: pkcs15.Certificates, Path: absolute(certificatesPath...)}.Marshal(),
		pkcs15.Directory{Kind: pkcs15.AuthObjects, Path: absolute(pinsPath...)}.Marshal(),
	))
	var pins []byte
	for _, pin := range issuance.PINs {
		pins = append(pins, pinRecord(pin)...)
	}
	pinsPath.Write(root, pins)
	keysPath.Write(root, slices.Concat(
		keyRecord(authSlot, authLabel, pkcs15.Sign, issuance.Auth.Key.Type),
		keyRecord(signSlot, signLabel, pkcs15.NonRepudiation, issuance.Sign.Key.Type),
	))
}

func pinRecord(pin iso7816.PIN) []byte {
	record := pkcs15.PIN{
		Object: pkcs15.Object{Label: "Basic PIN", Flags: pkcs15.Private | pkcs15.Modifiable, AuthID: []byte{pukReference}},
		ID:     []byte{pin.Reference}, Reference: pin.Reference, Path: absolute(),
		PINFlags: pkcs15.Initialized | pkcs15.NeedsPadding, Type: pkcs15.BCD, Pad: 0xFF,
		MinLength: pin.MinLength, MaxLength: pin.MaxLength, StoredLength: pinBlockLength,
	}
	if pin.Role == iso7816.RolePUK {
		record.Label, record.AuthID = pin.Label, nil
		record.PINFlags |= pkcs15.UnblockingPIN | pkcs15.UnblockDisabled
	}
	return record.Marshal()
}

func keyRecord(slot fixed.Slot, label string, usage pkcs15.KeyUsage, keyType iso7816.KeyType) []byte {
	record := pkcs15.Key{
		Object: pkcs15.Object{Label: label, Flags: pkcs15.Private, AuthID: []byte{slot.PIN}},
		ID:     []byte{slot.ID}, Reference: slot.Reference, Path: absolute(belpicFolder),
		EC: !keyType.IsRSA(), Bits: keyType.Bits(), Usage: usage,
		Access: pkcs15.Sensitive | pkcs15.AlwaysSensitive | pkcs15.NeverExtractable | pkcs15.Local,
	}
	if slot.FreshPIN {
		record.UserConsent = 1
	}
	return record.Marshal()
}

func refreshDirectories(root *iso7816.File, change fixed.Change) error {
	certificatesPath.Write(root, append(listCertificates(root, holderCertificates, false), listCertificates(root, authorityCertificates, true)...))
	return writeTokenInfo(root, change.Serial, time.Now())
}

// The data objects of TokenInfo.
const (
	tagSequence        apdu.Tag = 0x30
	tagLastUpdate      apdu.Tag = 0xA5
	tagGeneralizedTime apdu.Tag = 0x18
	tagVersions        apdu.Tag = 0x9E

	generalizedTime = "20060102150405Z"
)

// writeTokenInfo moves lastUpdate on by at least a second, because OpenSC keys its file cache by it.
func writeTokenInfo(root *iso7816.File, serial []byte, now time.Time) error {
	if earliest := lastUpdate(root).Add(time.Second); now.Before(earliest) {
		now = earliest
	}
	info := pkcs15.TokenInfo{
		Serial: chipNumber(serial), Manufacturer: "vcard", Label: tokenLabel,
		Flags: pkcs15.ReadOnly | pkcs15.PRNGeneration | pkcs15.EIDCompliant,
	}
	objects, err := apdu.ParseTLV(info.Marshal())
	if err != nil {
		return err
	}
	tokenInfoPath.Write(root, apdu.TLV(tagSequence,
		objects[0].Value,
		apdu.TLV(tagLastUpdate, apdu.TLV(tagGeneralizedTime, []byte(now.UTC().Format(generalizedTime)))),
		// eid-mw takes the last four bytes for the versions of the card's design and content.
		apdu.TLV(tagVersions, make([]byte, 4)),
	))
	return nil
}

// lastUpdate is the zero time if the card states none.
func lastUpdate(root *iso7816.File) time.Time {
	file := root.Find(tokenInfoPath...)
	if file == nil {
		return time.Time{}
	}
	fields, _ := apdu.ParseTemplate(tagSequence, file.Data)
	choice, _ := fields.Find(tagLastUpdate)
	inner, _ := apdu.ParseTLV(choice)
	text, _ := inner.Find(tagGeneralizedTime)
	updated, _ := time.Parse(generalizedTime, string(text))
	return updated
}
