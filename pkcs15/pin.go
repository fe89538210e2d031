package pkcs15

import "golang.org/x/crypto/cryptobyte/asn1"

// PIN is a PIN's record in an AODF.
type PIN struct {
	Object
	// ID is what other objects name in their AuthID.
	ID       []byte
	PINFlags PINFlags
	Type     PINType
	// StoredLength is the length after padding.
	MinLength, StoredLength, MaxLength int
	Reference                          byte
	// Pad counts only with the flag NeedsPadding.
	Pad byte
	// Path is the DF to select before the PIN is used. It may be empty.
	Path Path
}

// PINFlags is PinFlags.
type PINFlags uint16

// The flags of a PIN.
const (
	CaseSensitive PINFlags = 1 << iota
	LocalPIN
	ChangeDisabled
	UnblockDisabled
	Initialized
	NeedsPadding
	UnblockingPIN
	SecurityOfficerPIN
)

// PINType is how a PIN's characters are encoded.
type PINType uint8

// The encodings of a PIN.
const (
	BCD PINType = iota
	ASCIINumeric
	UTF8
	HalfNibbleBCD
	ISO9564
)

// Marshal returns the record.
func (p PIN) Marshal() []byte {
	return p.marshal(asn1.SEQUENCE, func(b *builder) { b.AddASN1OctetString(p.ID) }, func(b *builder) {
		b.AddASN1(asn1.SEQUENCE, p.addAttributes)
	})
}

func (p PIN) addAttributes(b *builder) {
	addFlags(b, uint16(p.PINFlags))
	b.AddASN1Enum(int64(p.Type))
	b.AddASN1Int64(int64(p.MinLength))
	b.AddASN1Int64(int64(p.StoredLength))
	if p.MaxLength != 0 {
		b.AddASN1Int64(int64(p.MaxLength))
	}
	if p.Reference != 0 {
		b.AddASN1Int64WithTag(int64(p.Reference), primitive(0))
	}
	if p.Pad != 0 || p.PINFlags&NeedsPadding != 0 {
		b.AddASN1OctetString([]byte{p.Pad})
	}
	if len(p.Path) > 0 {
		addPath(b, p.Path)
	}
}

// ParsePIN reads a record of an AODF.
func ParsePIN(record []byte) (PIN, error) {
	r := readObject(record)
	attributes := r.typed.enter(asn1.SEQUENCE)
	r.require(r.tag == asn1.SEQUENCE && attributes.has(asn1.BIT_STRING))
	p := PIN{
		Object:       r.Object,
		ID:           r.class.bytes(asn1.OCTET_STRING),
		PINFlags:     PINFlags(attributes.flags()),
		Type:         PINType(attributes.reference(asn1.ENUM)),
		MinLength:    attributes.number(asn1.INTEGER),
		StoredLength: attributes.number(asn1.INTEGER),
		MaxLength:    attributes.number(asn1.INTEGER),
		Reference:    attributes.reference(primitive(0)),
		Pad:          attributes.reference(asn1.OCTET_STRING),
	}
	attributes.optional(asn1.GeneralizedTime) // lastPinChange
	if attributes.has(asn1.SEQUENCE) {
		p.Path = attributes.path()
	}
	return result(r.reader, p)
}
