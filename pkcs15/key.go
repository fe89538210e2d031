package pkcs15

import "golang.org/x/crypto/cryptobyte/asn1"

// Key is the record of an RSA or EC key: of its private half in a PrKDF, or of its public half in a PuKDF.
type Key struct {
	Object
	// ID ties the two halves and the certificate together.
	ID     []byte
	EC     bool
	Usage  KeyUsage
	Access KeyAccess
	// Reference is the number by which commands name the key, and 0 for none.
	Reference byte
	// Bits is the size of the modulus. OpenSC also needs the size of a private EC key's field,
	// which it keeps where the standard has keyInfo. Leave it 0 for a public EC key.
	Bits int
	Path Path
	// Direct is a public key's encoded value, where the record holds it in place of a path.
	Direct []byte
}

// KeyUsage is KeyUsageFlags.
type KeyUsage uint16

// The uses of a key.
const (
	Encrypt KeyUsage = 1 << iota
	Decrypt
	Sign
	SignRecover
	Wrap
	Unwrap
	Verify
	VerifyRecover
	Derive
	NonRepudiation
)

// KeyAccess is KeyAccessFlags.
type KeyAccess uint16

// What is known of a key's secrecy. Local is a key that was made on the card.
const (
	Sensitive KeyAccess = 1 << iota
	Extractable
	AlwaysSensitive
	NeverExtractable
	Local
)

// Marshal returns the record.
func (k Key) Marshal() []byte {
	tag := asn1.SEQUENCE
	if k.EC {
		tag = constructed(0)
	}
	return k.marshal(tag, func(b *builder) {
		b.AddASN1OctetString(k.ID)
		addFlags(b, uint16(k.Usage))
		if k.Access != 0 {
			addFlags(b, uint16(k.Access))
		}
		if k.Reference != 0 {
			b.AddASN1Int64(int64(k.Reference))
		}
	}, func(b *builder) {
		b.AddASN1(asn1.SEQUENCE, func(b *builder) {
			addValue(b, k.Path, k.Direct)
			if !k.EC || k.Bits != 0 {
				b.AddASN1Int64(int64(k.Bits))
			}
		})
	})
}

// ParseKey reads a record of a PrKDF or PuKDF.
func ParseKey(record []byte) (Key, error) {
	r := readObject(record)
	k := Key{Object: r.Object, EC: r.tag == constructed(0), ID: r.class.bytes(asn1.OCTET_STRING)}
	r.require((k.EC || r.tag == asn1.SEQUENCE) && r.class.has(asn1.BIT_STRING))
	k.Usage = KeyUsage(r.class.flags())
	r.class.optional(asn1.BOOLEAN) // native
	k.Access = KeyAccess(r.class.flags())
	k.Reference = r.class.reference(asn1.INTEGER)
	attributes := r.typed.enter(asn1.SEQUENCE)
	k.Path, k.Direct = attributes.value()
	k.Bits = attributes.number(asn1.INTEGER)
	return result(r.reader, k)
}
