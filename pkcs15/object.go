package pkcs15

import (
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// Object holds the attributes that keys, certificates, PINs and data objects share.
type Object struct {
	Label string
	Flags ObjectFlags
	// AuthID is the ID of the PIN that guards the object. For a PIN, it is that of the one that unblocks it.
	AuthID []byte
	// UserConsent is the number of uses that one verification allows, and 0 for any number.
	UserConsent int
}

// ObjectFlags is CommonObjectFlags.
type ObjectFlags uint16

// The flags of an object.
const (
	Private ObjectFlags = 1 << iota
	Modifiable
)

// marshal wraps the attributes of an object's class and type.
func (o Object) marshal(tag asn1.Tag, class, typed func(*builder)) []byte {
	return marshal(tag, func(b *builder) {
		b.AddASN1(asn1.SEQUENCE, func(b *builder) {
			addText(b, asn1.UTF8String, o.Label)
			if o.Flags != 0 {
				addFlags(b, uint16(o.Flags))
			}
			if len(o.AuthID) > 0 {
				b.AddASN1OctetString(o.AuthID)
			}
			if o.UserConsent != 0 {
				b.AddASN1Int64(int64(o.UserConsent))
			}
		})
		b.AddASN1(asn1.SEQUENCE, class)
		b.AddASN1(constructed(1), typed)
	})
}

// envelope is the frame that all objects have, whatever their class and type.
type envelope struct {
	tag                  asn1.Tag
	common, class, typed cryptobyte.String
}

func readEnvelope(record cryptobyte.String) (e envelope, ok bool) {
	var body cryptobyte.String
	ok = record.ReadAnyASN1(&body, &e.tag) && record.Empty() && e.tag == e.tag.Constructed() &&
		body.ReadASN1(&e.common, asn1.SEQUENCE) &&
		body.ReadASN1(&e.class, asn1.SEQUENCE) &&
		body.SkipOptionalASN1(constructed(0)) &&
		body.ReadASN1(&e.typed, constructed(1)) && body.Empty()
	return e, ok
}

// objectReader is an object with its common attributes read, and the others waiting.
type objectReader struct {
	*reader
	Object
	tag          asn1.Tag
	class, typed *reader
}

func readObject(record []byte) objectReader {
	e, ok := readEnvelope(record)
	r := newReader(nil)
	r.require(ok)
	common := &reader{input: e.common, failed: r.failed}
	return objectReader{
		reader: r,
		Object: Object{
			Label:       common.text(asn1.UTF8String),
			Flags:       ObjectFlags(common.flags()),
			AuthID:      common.optional(asn1.OCTET_STRING),
			UserConsent: common.number(asn1.INTEGER),
		},
		tag:   e.tag,
		class: &reader{input: e.class, failed: r.failed},
		typed: &reader{input: e.typed, failed: r.failed},
	}
}

// Certificate is an X.509 certificate's record in a CDF.
type Certificate struct {
	Object
	// ID is that of the certificate's key.
	ID        []byte
	Authority bool
	Path      Path
	// Direct is the certificate itself, where the record holds it in place of a path.
	Direct []byte
}

// Marshal returns the record.
func (c Certificate) Marshal() []byte {
	return c.marshal(asn1.SEQUENCE, func(b *builder) {
		b.AddASN1OctetString(c.ID)
		if c.Authority {
			b.AddASN1Boolean(true)
		}
	}, func(b *builder) {
		b.AddASN1(asn1.SEQUENCE, func(b *builder) { addValue(b, c.Path, c.Direct) })
	})
}

// ParseCertificate reads a record of a CDF.
func ParseCertificate(record []byte) (Certificate, error) {
	r := readObject(record)
	r.require(r.tag == asn1.SEQUENCE)
	c := Certificate{Object: r.Object, ID: r.class.bytes(asn1.OCTET_STRING), Authority: r.class.number(asn1.BOOLEAN) != 0}
	c.Path, c.Direct = r.typed.enter(asn1.SEQUENCE).value()
	return result(r.reader, c)
}

// Data is an opaque data object's record in a DODF.
type Data struct {
	Object
	Application string
	Path        Path
}

// Marshal returns the record.
func (d Data) Marshal() []byte {
	return d.marshal(asn1.SEQUENCE,
		func(b *builder) { addText(b, asn1.UTF8String, d.Application) },
		func(b *builder) { addPath(b, d.Path) })
}

// ParseData reads a record of a DODF.
func ParseData(record []byte) (Data, error) {
	r := readObject(record)
	r.require(r.tag == asn1.SEQUENCE)
	return result(r.reader, Data{Object: r.Object, Application: r.class.text(asn1.UTF8String), Path: r.typed.path()})
}
