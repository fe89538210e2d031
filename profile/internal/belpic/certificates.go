package belpic

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"slices"

	"vcard/iso7816"
	"vcard/pkcs15"
	"vcard/profile/internal/fixed"
)

// place is where a CA's certificate lies, and how the directory lists it.
type place struct {
	label string
	id    byte
	file  uint16
}

// A real card has one issuing CA and one root. The spare places are for longer chains, or a second CA.
var (
	issuerPlace = place{"CA", 4, 0x503A}
	rootPlace   = place{"Root", 6, 0x503B}
	sparePlaces = []place{
		{"CA 2", 0x12, 0x5042}, {"CA 3", 0x13, 0x5043}, {"CA 4", 0x14, 0x5044},
		{"CA 5", 0x15, 0x5045}, {"CA 6", 0x16, 0x5046}, {"CA 7", 0x17, 0x5047},
	}
)

// listCertificates keeps those CAs, old or new, that the holder's certificates lead to, and rewrites the directory.
func listCertificates(root *iso7816.File, added []*x509.Certificate) error {
	stored, err := takeAuthorities(root)
	if err != nil {
		return err
	}
	candidates := slices.Concat(added, stored)
	var directory []byte
	var authorities []*x509.Certificate
	for i, slot := range []fixed.Slot{authSlot, signSlot} {
		certificate, err := slot.ReadCertificate(root)
		if err != nil {
			return err
		}
		if certificate == nil {
			continue
		}
		directory = append(directory, pkcs15.Certificate{
			Object: pkcs15.Object{Label: []string{authLabel, signLabel}[i]}, ID: []byte{slot.ID}, Path: absolute(slot.Certificate...),
		}.Marshal()...)
		authorities = appendIssuers(authorities, certificate, candidates)
	}

	spare := sparePlaces
	for _, authority := range authorities {
		at := issuerPlace
		if bytes.Equal(authority.RawIssuer, authority.RawSubject) {
			at = rootPlace
		}
		if root.Find(belpicFolder, at.file) != nil {
			if len(spare) == 0 {
				return fmt.Errorf("the two chains have %d CA certificates, and the card has no room for them: import a shorter chain", len(authorities))
			}
			at, spare = spare[0], spare[1:]
		}
		fixed.Path{belpicFolder, at.file}.Write(root, authority.Raw)
		directory = append(directory, pkcs15.Certificate{
			Object: pkcs15.Object{Label: at.label}, ID: []byte{at.id}, Authority: true, Path: absolute(belpicFolder, at.file),
		}.Marshal()...)
	}
	certificatesPath.Write(root, directory)
	return nil
}

// takeAuthorities removes the CAs' files, and returns their certificates.
func takeAuthorities(root *iso7816.File) ([]*x509.Certificate, error) {
	folder, err := fixed.Path{belpicFolder}.Find(root)
	if err != nil {
		return nil, err
	}
	var authorities []*x509.Certificate
	for _, at := range append([]place{issuerPlace, rootPlace}, sparePlaces...) {
		file := folder.Child(at.file)
		if file == nil {
			continue
		}
		authority, err := x509.ParseCertificate(file.Data)
		if err != nil {
			return nil, fmt.Errorf("the card's certificate %q: %w", at.label, err)
		}
		authorities = append(authorities, authority)
		folder.Children = slices.DeleteFunc(folder.Children, func(child *iso7816.File) bool { return child == file })
	}
	return authorities, nil
}

// appendIssuers follows a certificate's issuers through the candidates, until one is missing or already in the list.
func appendIssuers(list []*x509.Certificate, certificate *x509.Certificate, candidates []*x509.Certificate) []*x509.Certificate {
	for {
		i := slices.IndexFunc(candidates, func(candidate *x509.Certificate) bool { return issued(candidate, certificate) })
		if i < 0 || slices.ContainsFunc(list, candidates[i].Equal) {
			return list
		}
		certificate = candidates[i]
		list = append(list, certificate)
	}
}

// issued goes by names and key identifiers. The card only carries the chain: checking it is the relying party's job.
func issued(authority, certificate *x509.Certificate) bool {
	have, want := authority.SubjectKeyId, certificate.AuthorityKeyId
	return bytes.Equal(authority.RawSubject, certificate.RawIssuer) && (len(have) == 0 || len(want) == 0 || bytes.Equal(have, want))
}
