// Package belpic18 is a card with the commands and files of the Belgian identity card with applet 1.8, whose keys are on P-384.
package belpic18

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"

	"vcard/iso7816"
	"vcard/profile"
	"vcard/profile/internal/belpic"
)

// Profile returns the card type.
func Profile() *profile.Profile {
	applet := belpic.Applet{
		Name:        "belpic18",
		Description: "Belgian eID card, applet 1.8",
		Clients:     []string{"eid-mw 5.1", "OpenSC 0.27 (auth key)"},
		ATR:         "\x3B\x7F\x96\x00\x00\x80\x31\x80\x65\xB0\x85\x04\x01\x20\x12\x0F\xFF\x82\x90\x00",
		// The system's version is not 0001, for which eid-mw adds delays.
		Versions: [7]byte{0x18, 0x00, 0x04, 0x00, 0x00, 0x02, 0x0F},
		KeyType:  iso7816.P384,
		Algorithms: []iso7816.Algorithm{
			{Reference: []byte{0x01}, Scheme: iso7816.ECDSA, Hash: crypto.SHA256},
			{Reference: []byte{0x02}, Scheme: iso7816.ECDSA, Hash: crypto.SHA384},
			{Reference: []byte{0x04}, Scheme: iso7816.ECDSA, Hash: crypto.SHA512},
			{Reference: []byte{0x08}, Scheme: iso7816.ECDSA, Hash: crypto.SHA3_256},
			{Reference: []byte{0x10}, Scheme: iso7816.ECDSA, Hash: crypto.SHA3_384},
			{Reference: []byte{0x20}, Scheme: iso7816.ECDSA, Hash: crypto.SHA3_512},
			{Reference: []byte{0x40}, Scheme: iso7816.ECDSA},
		},
		ReportsTries:   true,
		CardKey:        true,
		ReadsRecords:   true,
		Hash:           crypto.SHA384,
		NewRegisterKey: func() (crypto.Signer, error) { return ecdsa.GenerateKey(elliptic.P384(), rand.Reader) },
	}
	return applet.Profile()
}
