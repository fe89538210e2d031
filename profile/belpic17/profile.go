// Package belpic17 is a card with the commands and files of the Belgian identity card with applet 1.7, whose keys are RSA.
package belpic17

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"

	"vcard/iso7816"
	"vcard/profile"
	"vcard/profile/internal/belpic"
)

// Profile returns the card type.
func Profile() *profile.Profile {
	applet := belpic.Applet{
		Name:        "belpic17",
		Description: "Belgian eID card, applet 1.7",
		Clients:     []string{"eid-mw 5.1", "OpenSC 0.23 and 0.27 (auth key)"},
		ATR:         "\x3B\x98\x13\x40\x0A\xA5\x03\x01\x01\x01\xAD\x13\x11",
		Versions:    [7]byte{0x17, 0x00, 0x03, 0x00, 0x21, 0x01, 0x0F},
		KeyType:     iso7816.RSA2048,
		Algorithms: []iso7816.Algorithm{
			{Reference: []byte{0x01}, Scheme: iso7816.PKCS1},
			{Reference: []byte{0x02}, Scheme: iso7816.PKCS1, Hash: crypto.SHA1},
			{Reference: []byte{0x04}, Scheme: iso7816.PKCS1, Hash: crypto.MD5},
			{Reference: []byte{0x08}, Scheme: iso7816.PKCS1, Hash: crypto.SHA256},
			{Reference: []byte{0x10}, Scheme: iso7816.PSS, Hash: crypto.SHA1},
			{Reference: []byte{0x20}, Scheme: iso7816.PSS, Hash: crypto.SHA256},
		},
		Hash:           crypto.SHA256,
		NewRegisterKey: func() (crypto.Signer, error) { return rsa.GenerateKey(rand.Reader, 2048) },
	}
	return applet.Profile()
}
