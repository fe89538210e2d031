// Package pkcs15 encodes and decodes the files of a PKCS #15 application, one DER record at a time.
//
// A file is its records, end to end, and then padding. The types here hold the attributes that
// middleware acts on, and parsing passes over the others. So to edit a file, [Split] it, and write
// back the records that do not change as they were. Parsed values may share memory with their record.
package pkcs15

import (
	"errors"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// ErrRecord is a record that is malformed, or of a kind that this package does not know.
var ErrRecord = errors.New("pkcs15: malformed or unknown record")

// Path is a file's identifiers: from the master file if the first is 3F00, else from the application.
type Path []uint16

// Split returns the records of a file, and what follows the last of them: padding, unless the file is damaged.
func Split(file []byte) (records [][]byte, rest []byte) {
	input := cryptobyte.String(file)
	for len(input) > 0 && input[0] != 0 {
		var record cryptobyte.String
		if !input.ReadAnyASN1Element(&record, new(asn1.Tag)) {
			break
		}
		records = append(records, record)
	}
	return records, input
}

// Salvage returns every whole object in a directory of objects, known to this package or not,
// and passes over the bytes between them. It is for a file whose rewriting was cut short.
func Salvage(file []byte) (records [][]byte) {
	for len(file) > 0 {
		input := cryptobyte.String(file)
		var record cryptobyte.String
		if input.ReadAnyASN1Element(&record, new(asn1.Tag)) && isObject(record) {
			records = append(records, record)
			file = input
		} else {
			file = file[1:]
		}
	}
	return records
}

func isObject(record []byte) bool {
	_, ok := readEnvelope(record)
	return ok && wellNested(record, maxDepth)
}

// maxDepth leaves room for a certificate that lies in its record.
const maxDepth = 16

func wellNested(input cryptobyte.String, depth int) bool {
	for !input.Empty() {
		var content cryptobyte.String
		var tag asn1.Tag
		// A record that was written only in part goes on in the file's padding, and DER has no tag 0.
		if !input.ReadAnyASN1(&content, &tag) || tag == 0 {
			return false
		}
		if tag == tag.Constructed() && (depth == 0 || !wellNested(content, depth-1)) {
			return false
		}
	}
	return true
}
