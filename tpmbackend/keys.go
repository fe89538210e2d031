package tpmbackend

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"fmt"

	"github.com/google/go-tpm/tpm2"

	"vcard/iso7816"
	"vcard/tpmbackend/policy"
)

// Supports answers iso7816.ErrUnsupported if the TPM cannot hold keys of a type.
func Supports(config Config, keyType iso7816.KeyType) error {
	return withTPM(config, func(c *conn) error { return c.supports(keyType) })
}

func (c *conn) supports(keyType iso7816.KeyType) error {
	template, err := policy.Key{Spec: iso7816.KeySpec{Type: keyType, Usage: iso7816.UsageSign}}.Template()
	if err != nil {
		return err
	}
	if curve, err := template.Parameters.ECCDetail(); err == nil {
		// Some chips have P-384 but not the hash that TPM2_Sign must name for a digest of its size.
		curve.Scheme = tpm2.TPMTECCScheme{
			Scheme:  tpm2.TPMAlgECDSA,
			Details: tpm2.NewTPMUAsymScheme(tpm2.TPMAlgECDSA, &tpm2.TPMSSigSchemeECDSA{HashAlg: curveHash(keyType)}),
		}
	}
	_, err = tpm2.TestParms{Parameters: tpm2.TPMTPublicParms{Type: template.Type, Parameters: template.Parameters}}.Execute(c)
	if isAny(err, tpm2.TPMRCValue, tpm2.TPMRCCurve, tpm2.TPMRCHash, tpm2.TPMRCKeySize, tpm2.TPMRCType, tpm2.TPMRCScheme) {
		return fmt.Errorf("%w: this TPM has no %s keys", iso7816.ErrUnsupported, keyType)
	}
	return err
}

// keyPolicy describes a key of this card.
func (s State) keyPolicy(spec iso7816.KeySpec, imported bool) (policy.Key, error) {
	key := policy.Key{Spec: spec, Imported: imported, Issuer: s.Issuer}
	if spec.Unguarded {
		return key, nil
	}
	pin, err := s.pin(spec.PIN)
	if err == nil && pin.Role == iso7816.RolePUK {
		err = fmt.Errorf("%w: the PUK guards no key", iso7816.ErrNoSuchPIN)
	}
	key.PIN = s.index(pin)
	return key, err
}

// makeKey has wrap produce a key under the storage key, from the template for its spec.
func (b *Backend) makeKey(spec iso7816.KeySpec, imported bool, wrap func(*conn, *parentKey, tpm2.TPMTPublic) (blob, error)) (*iso7816.Key, error) {
	described, err := b.state.keyPolicy(spec, imported)
	if err != nil {
		return nil, err
	}
	template, err := described.Template()
	if err != nil {
		return nil, err
	}
	var wrapped blob
	err = b.do(func(c *conn) error {
		if err := c.supports(spec.Type); err != nil {
			return err
		}
		parent, err := c.parent()
		if err == nil {
			wrapped, err = wrap(c, parent, template)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	public, err := wrapped.publicKeyInfo()
	return &iso7816.Key{KeySpec: spec, Imported: imported, Public: public, Blob: wrapped.bytes()}, err
}

// GenerateKey implements iso7816.Backend.
func (b *Backend) GenerateKey(spec iso7816.KeySpec) (*iso7816.Key, error) {
	return b.makeKey(spec, false, func(c *conn, parent *parentKey, template tpm2.TPMTPublic) (blob, error) {
		// The salted session's HMAC shows that the public key comes from the TPM, and not from the bus.
		authorised := tpm2.AuthHandle{Handle: parent.Handle, Name: parent.Name, Auth: tpm2.HMAC(tpm2.TPMAlgSHA256, nonceSize, parent.salt())}
		made, err := tpm2.Create{ParentHandle: authorised, InPublic: tpm2.New2B(template)}.Execute(c)
		if err != nil {
			return blob{}, err
		}
		return blob{public: made.OutPublic.Bytes(), private: made.OutPrivate.Buffer}, nil
	})
}

// ImportKey implements iso7816.Backend. The key crosses the bus encrypted to the storage key.
func (b *Backend) ImportKey(spec iso7816.KeySpec, private crypto.PrivateKey) (*iso7816.Key, error) {
	return b.makeKey(spec, true, func(c *conn, parent *parentKey, public tpm2.TPMTPublic) (blob, error) {
		sensitive, err := splitKey(private, spec.Type, &public)
		if err != nil {
			return blob{}, err
		}
		defer clear(sensitive)
		name, err := tpm2.ObjectName(&public)
		if err != nil {
			return blob{}, err
		}
		recipient, err := tpm2.ImportEncapsulationKey(&parent.public)
		if err != nil {
			return blob{}, err
		}
		duplicate, seed, err := tpm2.CreateDuplicate(rand.Reader, recipient, name.Buffer, sensitive)
		if err != nil {
			return blob{}, err
		}
		imported, err := tpm2.Import{
			ParentHandle: parent.NamedHandle,
			ObjectPublic: tpm2.New2B(public),
			Duplicate:    tpm2.TPM2BPrivate{Buffer: duplicate},
			InSymSeed:    tpm2.TPM2BEncryptedSecret{Buffer: seed},
		}.Execute(c)
		if isAny(err, tpm2.TPMRCKey, tpm2.TPMRCKeySize, tpm2.TPMRCBinding, tpm2.TPMRCValue, tpm2.TPMRCCommandCode) {
			return blob{}, fmt.Errorf("%w: the TPM does not take this key (%w)", iso7816.ErrUnsupported, err)
		}
		if err != nil {
			return blob{}, err
		}
		return blob{public: tpm2.Marshal(public), private: imported.OutPrivate.Buffer}, nil
	})
}

// splitKey puts a key's public half into its template, and returns the private half as a TPMT_SENSITIVE.
func splitKey(private crypto.PrivateKey, keyType iso7816.KeyType, public *tpm2.TPMTPublic) ([]byte, error) {
	const usualExponent = 65537
	switch key := private.(type) {
	case *ecdsa.PrivateKey:
		if keyType.IsRSA() || key.Curve.Params().BitSize != keyType.Bits() {
			break
		}
		secret, err := key.ECDH()
		if err != nil {
			return nil, fmt.Errorf("%w: %w", iso7816.ErrBadData, err)
		}
		point := tpmPoint(secret.PublicKey())
		public.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &point)
		return marshalSensitive(tpm2.TPMAlgECC, secret.Bytes()), nil
	case *rsa.PrivateKey:
		if !keyType.IsRSA() || key.N.BitLen() != keyType.Bits() {
			break
		}
		if key.E != usualExponent || len(key.Primes) != 2 {
			return nil, fmt.Errorf("%w: an RSA key in a TPM has two primes and the exponent %d", iso7816.ErrUnsupported, usualExponent)
		}
		public.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgRSA, &tpm2.TPM2BPublicKeyRSA{Buffer: key.N.Bytes()})
		return marshalSensitive(tpm2.TPMAlgRSA, key.Primes[0].Bytes()), nil
	}
	return nil, fmt.Errorf("%w: the key is not of type %s", iso7816.ErrBadData, keyType)
}
