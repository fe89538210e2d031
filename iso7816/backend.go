package iso7816

import (
	"crypto"
	"errors"
	"fmt"
)

// Backend holds a card's secrets: it checks PINs, counts their tries and works the private keys.
// PINs arrive as bare characters, without the card's padding, and the caller wipes them afterwards.
// Failures are the errors of this file, wrapped; any other error is a fault of the device.
type Backend interface {
	// Verify spends a try on a PIN or the PUK.
	Verify(reference byte, pin []byte) (Login, error)
	// TriesLeft neither spends nor restores a try.
	TriesLeft(reference byte) (int, error)
	// ChangePIN spends a try on the current value and then replaces it.
	ChangePIN(reference byte, current, next []byte) error
	// UnblockPIN restores a PIN's tries under a login of the PUK. A nil next keeps the PIN's value.
	UnblockPIN(reference byte, puk Login, next []byte) error

	GenerateKey(spec KeySpec) (*Key, error)
	// ImportKey takes an *ecdsa.PrivateKey or an *rsa.PrivateKey of spec's type.
	ImportKey(spec KeySpec, private crypto.PrivateKey) (*Key, error)

	// Sign returns, for an EC key, r then s at the curve's width, over a digest of any length.
	// For an RSA key, input is a padded block as long as the modulus, and so is the result.
	Sign(key *Key, login Login, input []byte) ([]byte, error)
	// Decrypt is raw RSA: ciphertext and result are as long as the modulus.
	Decrypt(key *Key, login Login, ciphertext []byte) ([]byte, error)
	// Agree is ECDH with an uncompressed point. It returns x at the curve's width.
	Agree(key *Key, login Login, point []byte) ([]byte, error)
}

// Login is the proof of one successful Verify.
type Login interface {
	// Valid turns false when the login is closed, runs out, or is lost to a reset or suspend of the device.
	// A login of a RoleSignature PIN also ends with the first key operation that it allows.
	Valid() bool
	// Close ends the login. It may be called more than once.
	Close()
}

// The failures that a Backend reports in the card's terms.
var (
	ErrBlocked     = errors.New("the PIN is blocked")
	ErrNotVerified = errors.New("the PIN has not been verified")
	ErrNoSuchPIN   = errors.New("the card has no such PIN")
	// ErrBadData is input that is unfit in itself, such as a point off the curve. It costs no try.
	ErrBadData = errors.New("unfit data")
	// ErrUnsupported is a key type or parameter that the device lacks.
	ErrUnsupported = errors.New("not supported")
	// ErrRefused is a use that the key was not made for, or that its licence does not allow now.
	ErrRefused = errors.New("not allowed")
)

// WrongPINError is a guess that the device checked and counted. With no tries left, it was the one that blocked the PIN.
type WrongPINError struct {
	TriesLeft int
}

func (e *WrongPINError) Error() string {
	return fmt.Sprintf("wrong PIN, tries left: %d", e.TriesLeft)
}
