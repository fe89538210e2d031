package iso7816

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	_ "crypto/sha1" // PSS hashes with whatever the Algorithm names.
	_ "crypto/sha256"
	_ "crypto/sha512"
	"crypto/subtle"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/binary"
	"fmt"
	"math/big"
	"slices"

	"vcard/apdu"
)

// The standard library pads only for keys that it holds itself, so the encodings of RFC 8017 are here.

// pkcs1Overhead is 00, the block type, at least eight bytes of padding, and 00.
const pkcs1Overhead = 11

var hashIdentifiers = map[crypto.Hash]asn1.ObjectIdentifier{
	crypto.MD5:    {1, 2, 840, 113549, 2, 5},
	crypto.SHA1:   {1, 3, 14, 3, 2, 26},
	crypto.SHA224: {2, 16, 840, 1, 101, 3, 4, 2, 4},
	crypto.SHA256: {2, 16, 840, 1, 101, 3, 4, 2, 1},
	crypto.SHA384: {2, 16, 840, 1, 101, 3, 4, 2, 2},
	crypto.SHA512: {2, 16, 840, 1, 101, 3, 4, 2, 3},
}

// signatureBlock returns what an RSA key is applied to in order to sign the input.
func signatureBlock(algorithm Algorithm, key *Key, input []byte) ([]byte, error) {
	size := key.Type.Bits() / 8
	switch algorithm.Scheme {
	case PKCS1:
		return padPKCS1(algorithm.Hash, input, size)
	case PSS:
		return padPSS(algorithm.Hash, input, size)
	}
	return input, checkBlock(key, input)
}

// checkBlock refuses a block that is not a number below the key's modulus, written at the modulus's length.
func checkBlock(key *Key, block []byte) error {
	if size := key.Type.Bits() / 8; len(block) != size {
		return fmt.Errorf("%w: the key takes blocks of %d bytes", apdu.WrongLength, size)
	}
	parsed, err := x509.ParsePKIXPublicKey(key.Public)
	if err != nil {
		return fmt.Errorf("reading the stored public key: %w", err)
	}
	public, ok := parsed.(*rsa.PublicKey)
	if !ok {
		return fmt.Errorf("the stored public key is not of type %s", key.Type)
	}
	if new(big.Int).SetBytes(block).Cmp(public.N) >= 0 {
		return fmt.Errorf("%w: the block is not below the modulus", ErrBadData)
	}
	return nil
}

// padPKCS1 is EMSA-PKCS1-v1_5. Without a hash, the input is the DigestInfo.
func padPKCS1(hash crypto.Hash, input []byte, size int) ([]byte, error) {
	if hash != 0 {
		identifier, known := hashIdentifiers[hash]
		if !known {
			return nil, fmt.Errorf("%w: PKCS #1 with %v", ErrUnsupported, hash)
		}
		var err error
		input, err = asn1.Marshal(struct {
			Algorithm pkix.AlgorithmIdentifier
			Digest    []byte
		}{pkix.AlgorithmIdentifier{Algorithm: identifier, Parameters: asn1.NullRawValue}, input})
		if err != nil {
			return nil, err
		}
	}
	if len(input) > size-pkcs1Overhead {
		return nil, fmt.Errorf("%w: the key signs at most %d bytes", apdu.WrongLength, size-pkcs1Overhead)
	}
	return slices.Concat([]byte{0, 1}, bytes.Repeat([]byte{0xFF}, size-len(input)-3), []byte{0}, input), nil
}

// padPSS is EMSA-PSS for a modulus of exactly size bytes, with MGF1 and a salt as long as the digest.
func padPSS(hash crypto.Hash, digest []byte, size int) ([]byte, error) {
	if !hash.Available() {
		return nil, fmt.Errorf("%w: PSS with %v", ErrUnsupported, hash)
	}
	sum := func(parts ...[]byte) []byte {
		state := hash.New()
		state.Write(slices.Concat(parts...))
		return state.Sum(nil)
	}
	salt := make([]byte, len(digest))
	if _, err := rand.Read(salt); err != nil {
		return nil, err
	}
	seed := sum(make([]byte, 8), digest, salt)
	masked := slices.Concat(make([]byte, size-len(seed)-len(salt)-2), []byte{1}, salt)
	for counter, rest := uint32(0), masked; len(rest) > 0; counter++ {
		rest = rest[subtle.XORBytes(rest, rest, sum(seed, binary.BigEndian.AppendUint32(nil, counter))):]
	}
	masked[0] &= 0x7F
	return slices.Concat(masked, seed, []byte{0xBC}), nil
}

// unpadPKCS1 undoes EME-PKCS1-v1_5. Neither its time nor its error tells what was wrong with a block.
func unpadPKCS1(block []byte) ([]byte, error) {
	start, searching := 0, 1
	for i := 2; i < len(block); i++ {
		isZero := subtle.ConstantTimeByteEq(block[i], 0)
		start = subtle.ConstantTimeSelect(searching&isZero, i+1, start)
		searching &^= isZero
	}
	valid := subtle.ConstantTimeByteEq(block[0], 0) & subtle.ConstantTimeByteEq(block[1], 2) &
		subtle.ConstantTimeLessOrEq(pkcs1Overhead, start)
	if valid == 0 {
		return nil, apdu.WrongData
	}
	return block[start:], nil
}
