package pkcs15

import "golang.org/x/crypto/cryptobyte/asn1"

// AID is the application identifier of PKCS #15.
const AID = "\xA0\x00\x00\x00\x63PKCS-15"

// The tags of ISO 7816-4 in EF.DIR.
const (
	tagApplication asn1.Tag = 0x61
	tagAID         asn1.Tag = 0x4F
	tagLabel       asn1.Tag = 0x50
	tagPath        asn1.Tag = 0x51
)

// Application is a record of EF.DIR.
type Application struct {
	AID   []byte
	Label string
	Path  Path
}

// Marshal returns the record.
func (a Application) Marshal() []byte {
	return marshal(tagApplication, func(b *builder) {
		addBytes(b, tagAID, a.AID)
		addText(b, tagLabel, a.Label)
		addBytes(b, tagPath, a.Path.bytes())
	})
}

// ParseApplication reads a record of EF.DIR.
func ParseApplication(record []byte) (Application, error) {
	r := newReader(record)
	fields := r.enter(tagApplication)
	return result(r, Application{
		AID:   fields.bytes(tagAID),
		Label: fields.text(tagLabel),
		Path:  fields.identifiers(fields.optional(tagPath)),
	})
}

// Directory is a record of the ODF. It says where the objects of one kind are listed.
type Directory struct {
	Kind DirectoryKind
	Path Path
}

// DirectoryKind is what a directory lists.
type DirectoryKind uint8

// The kinds of directory.
const (
	PrivateKeys DirectoryKind = iota
	PublicKeys
	TrustedPublicKeys
	SecretKeys
	Certificates
	TrustedCertificates
	UsefulCertificates
	DataObjects
	AuthObjects
)

// Marshal returns the record. Kind must be one of the constants.
func (d Directory) Marshal() []byte {
	return marshal(constructed(uint8(d.Kind)), func(b *builder) { addPath(b, d.Path) })
}

// ParseDirectory reads a record of the ODF.
func ParseDirectory(record []byte) (Directory, error) {
	r := newReader(record)
	for kind := PrivateKeys; kind <= AuthObjects; kind++ {
		if tag := constructed(uint8(kind)); r.has(tag) {
			return result(r, Directory{Kind: kind, Path: r.enter(tag).path()})
		}
	}
	return Directory{}, ErrRecord
}

// TokenInfo is the one record of EF.TokenInfo.
type TokenInfo struct {
	Serial       []byte
	Manufacturer string
	Label        string
	Flags        TokenFlags
}

// TokenFlags is TokenFlags.
type TokenFlags uint16

// The flags of a token.
const (
	ReadOnly TokenFlags = 1 << iota
	LoginRequired
	PRNGeneration
	EIDCompliant
)

// Marshal returns the record.
func (t TokenInfo) Marshal() []byte {
	return marshal(asn1.SEQUENCE, func(b *builder) {
		b.AddASN1Int64(0) // v1
		b.AddASN1OctetString(t.Serial)
		addText(b, asn1.UTF8String, t.Manufacturer)
		addText(b, primitive(0), t.Label)
		addFlags(b, uint16(t.Flags))
	})
}

// ParseTokenInfo reads the record of EF.TokenInfo.
func ParseTokenInfo(record []byte) (TokenInfo, error) {
	r := newReader(record)
	fields := r.enter(asn1.SEQUENCE)
	fields.bytes(asn1.INTEGER) // version
	return result(r, TokenInfo{
		Serial:       fields.optional(asn1.OCTET_STRING),
		Manufacturer: fields.text(asn1.UTF8String),
		Label:        fields.text(primitive(0)),
		Flags:        TokenFlags(fields.flags()),
	})
}
