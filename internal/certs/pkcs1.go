package certs

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"slices"

	"vcard/iso7816"
)

var hashOIDs = map[crypto.Hash]asn1.ObjectIdentifier{
	crypto.SHA256: {2, 16, 840, 1, 101, 3, 4, 2, 1},
	crypto.SHA384: {2, 16, 840, 1, 101, 3, 4, 2, 2},
	crypto.SHA512: {2, 16, 840, 1, 101, 3, 4, 2, 3},
}

// padPKCS1 is EMSA-PKCS1-v1_5 of RFC 8017, which crypto/rsa does not offer apart from its own keys.
func padPKCS1(digest []byte, options crypto.SignerOpts, size int) ([]byte, error) {
	if _, pss := options.(*rsa.PSSOptions); pss {
		return nil, fmt.Errorf("RSA-PSS: %w", iso7816.ErrUnsupported)
	}
	hash := options.HashFunc()
	oid, ok := hashOIDs[hash]
	if !ok {
		return nil, fmt.Errorf("RSA with %v: %w", hash, iso7816.ErrUnsupported)
	}
	if len(digest) != hash.Size() {
		return nil, fmt.Errorf("%d bytes are no %v digest: %w", len(digest), hash, iso7816.ErrBadData)
	}
	info, err := asn1.Marshal(struct {
		Algorithm pkix.AlgorithmIdentifier
		Digest    []byte
	}{pkix.AlgorithmIdentifier{Algorithm: oid, Parameters: asn1.NullRawValue}, digest})
	if err != nil {
		return nil, err
	}
	const leastFill = 8
	fill := size - len(info) - 3
	if fill < leastFill {
		return nil, fmt.Errorf("the key is too short for %v: %w", hash, iso7816.ErrUnsupported)
	}
	return slices.Concat([]byte{0, 1}, bytes.Repeat([]byte{0xFF}, fill), []byte{0}, info), nil
}
