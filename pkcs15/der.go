package pkcs15

import (
	"encoding/binary"
	"math/bits"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

type builder = cryptobyte.Builder

func primitive(number uint8) asn1.Tag   { return asn1.Tag(number).ContextSpecific() }
func constructed(number uint8) asn1.Tag { return primitive(number).Constructed() }

// marshal cannot fail: a builder's only errors are tags of several bytes and lengths past 4 GiB.
func marshal(tag asn1.Tag, content func(*builder)) []byte {
	var b builder
	b.AddASN1(tag, content)
	return b.BytesOrPanic()
}

func addBytes(b *builder, tag asn1.Tag, value []byte) {
	b.AddASN1(tag, func(b *builder) { b.AddBytes(value) })
}

// addText leaves out an empty text.
func addText(b *builder, tag asn1.Tag, text string) {
	if text != "" {
		addBytes(b, tag, []byte(strings.ToValidUTF8(text, "\uFFFD")))
	}
}

// addFlags writes a list of named bits, whose bit 0 is the lowest of flags. DER drops trailing zero bits.
func addFlags(b *builder, flags uint16) {
	length := bits.Len16(flags)
	value := binary.BigEndian.AppendUint16([]byte{byte(-length & 7)}, bits.Reverse16(flags))
	addBytes(b, asn1.BIT_STRING, value[:1+(length+7)/8])
}

func (p Path) bytes() (value []byte) {
	for _, id := range p {
		value = binary.BigEndian.AppendUint16(value, id)
	}
	return value
}

func addPath(b *builder, path Path) {
	b.AddASN1(asn1.SEQUENCE, func(b *builder) { addBytes(b, asn1.OCTET_STRING, path.bytes()) })
}

// addValue writes where an object's value is: in the record itself if direct is set, else in a file.
func addValue(b *builder, path Path, direct []byte) {
	if len(direct) > 0 {
		addBytes(b, constructed(0), direct)
	} else {
		addPath(b, path)
	}
}

// reader takes the fields of one constructed value in order.
// All readers of a record share one failure, so a parser checks only at its end.
type reader struct {
	input  cryptobyte.String
	failed *bool
}

func newReader(record []byte) *reader { return &reader{input: record, failed: new(bool)} }

func (r *reader) require(ok bool) { *r.failed = *r.failed || !ok }

func (r *reader) has(tag asn1.Tag) bool { return r.input.PeekASN1Tag(tag) }

func (r *reader) bytes(tag asn1.Tag) (value []byte) {
	r.require(r.input.ReadASN1Bytes(&value, tag))
	if len(value) == 0 {
		return nil
	}
	return value
}

func (r *reader) optional(tag asn1.Tag) []byte {
	if !r.has(tag) {
		return nil
	}
	return r.bytes(tag)
}

func (r *reader) enter(tag asn1.Tag) *reader { return &reader{input: r.bytes(tag), failed: r.failed} }

func (r *reader) text(tag asn1.Tag) string {
	return strings.ToValidUTF8(string(r.optional(tag)), "\uFFFD")
}

// number is 0 for a field that is absent. It reads without a sign, since cards write reference 82 as one byte.
func (r *reader) number(tag asn1.Tag) (n int) {
	value := r.optional(tag)
	r.require(len(value) <= 2 || len(value) == 3 && value[0] == 0)
	for _, digit := range value {
		n = n<<8 | int(digit)
	}
	return n
}

func (r *reader) reference(tag asn1.Tag) byte {
	n := r.number(tag)
	r.require(n <= 0xFF)
	return byte(n)
}

func (r *reader) flags() uint16 {
	var value [3]byte // the count of unused bits, then the bits
	copy(value[:], r.optional(asn1.BIT_STRING))
	return bits.Reverse16(binary.BigEndian.Uint16(value[1:]))
}

func (r *reader) identifiers(value []byte) (path Path) {
	r.require(len(value)%2 == 0)
	for ; len(value) >= 2; value = value[2:] {
		path = append(path, binary.BigEndian.Uint16(value))
	}
	return path
}

// path refuses one that names only a part of a file, which a Path cannot say.
func (r *reader) path() Path {
	fields := r.enter(asn1.SEQUENCE)
	path := r.identifiers(fields.optional(asn1.OCTET_STRING))
	r.require(fields.input.Empty())
	return path
}

func (r *reader) value() (path Path, direct []byte) {
	if r.has(constructed(0)) {
		return nil, r.bytes(constructed(0))
	}
	return r.path(), nil
}

// result ends the parsing of a record.
func result[T any](r *reader, value T) (T, error) {
	if *r.failed || !r.input.Empty() {
		var zero T
		return zero, ErrRecord
	}
	return value, nil
}
