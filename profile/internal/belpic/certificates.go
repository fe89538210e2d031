package belpic

import (
	"vcard/iso7816"
	"vcard/pkcs15"
	"vcard/profile/internal/fixed"
)

// listed is a certificate's file, and how the directory names it.
type listed struct {
	label string
	id    byte
	path  fixed.Path
}

var (
	holderCertificates = []listed{{authLabel, authSlot.ID, authSlot.Certificate}, {signLabel, signSlot.ID, signSlot.Certificate}}
	// A real card has the first two. The others are for longer chains, or a second CA.
	authorityCertificates = []listed{
		{"CA", 4, fixed.Path{belpicFolder, 0x503A}},
		{"Root", 6, fixed.Path{belpicFolder, 0x503B}},
		{"CA 2", 0x12, fixed.Path{belpicFolder, 0x5042}},
		{"CA 3", 0x13, fixed.Path{belpicFolder, 0x5043}},
		{"CA 4", 0x14, fixed.Path{belpicFolder, 0x5044}},
		{"CA 5", 0x15, fixed.Path{belpicFolder, 0x5045}},
		{"CA 6", 0x16, fixed.Path{belpicFolder, 0x5046}},
		{"CA 7", 0x17, fixed.Path{belpicFolder, 0x5047}},
	}
)

func authorityFiles() (paths []fixed.Path) {
	for _, certificate := range authorityCertificates {
		paths = append(paths, certificate.path)
	}
	return paths
}

// listCertificates returns the directory's records for those of the certificates that the card holds.
func listCertificates(root *iso7816.File, certificates []listed, authority bool) (directory []byte) {
	for _, certificate := range certificates {
		if file := root.Find(certificate.path...); file == nil || len(file.Data) == 0 {
			continue
		}
		directory = append(directory, pkcs15.Certificate{
			Object: pkcs15.Object{Label: certificate.label}, ID: []byte{certificate.id},
			Authority: authority, Path: absolute(certificate.path...),
		}.Marshal()...)
	}
	return directory
}
