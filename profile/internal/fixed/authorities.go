package fixed

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"slices"

	"vcard/iso7816"
)

// authorityFiles are the card's own, or else files below the MF that no client looks for.
func (c *Card) authorityFiles() []Path {
	if c.AuthorityFiles != nil {
		return c.AuthorityFiles
	}
	return []Path{{0xCA01}, {0xCA02}, {0xCA03}, {0xCA04}, {0xCA05}, {0xCA06}, {0xCA07}, {0xCA08}}
}

// keepAuthorities stores those CAs, old or new, that the holder's certificates lead to.
func (c *Card) keepAuthorities(root *iso7816.File, added []*x509.Certificate) error {
	files := c.authorityFiles()
	candidates := slices.Clone(added)
	for _, path := range files {
		if root.Find(path...) == nil {
			continue
		}
		stored, err := path.readCertificate(root)
		if err != nil {
			return err
		}
		if stored != nil {
			candidates = append(candidates, stored)
		}
		path.remove(root)
	}
	var authorities []*x509.Certificate
	for _, slot := range c.slots() {
		certificate, err := slot.Certificate.readCertificate(root)
		if err != nil {
			return err
		}
		authorities = appendIssuers(authorities, certificate, candidates)
	}

	issuerFile, rootFile, spare := files[0], files[1], files[2:]
	for _, authority := range authorities {
		path := issuerFile
		if bytes.Equal(authority.RawIssuer, authority.RawSubject) {
			path = rootFile
		}
		if root.Find(path...) != nil {
			if len(spare) == 0 {
				return fmt.Errorf("the two chains have %d CA certificates, and the card has no room for them: import a shorter chain", len(authorities))
			}
			path, spare = spare[0], spare[1:]
		}
		path.Write(root, authority.Raw)
	}
	return nil
}

// appendIssuers follows a certificate's issuers through the candidates, until one is missing or already in the list.
func appendIssuers(list []*x509.Certificate, certificate *x509.Certificate, candidates []*x509.Certificate) []*x509.Certificate {
	for certificate != nil {
		i := slices.IndexFunc(candidates, func(candidate *x509.Certificate) bool { return issued(candidate, certificate) })
		if i < 0 || slices.ContainsFunc(list, candidates[i].Equal) {
			break
		}
		certificate = candidates[i]
		list = append(list, certificate)
	}
	return list
}

// issued goes by names and key identifiers. The card only carries the chain: checking it is the relying party's job.
func issued(authority, certificate *x509.Certificate) bool {
	have, want := authority.SubjectKeyId, certificate.AuthorityKeyId
	return bytes.Equal(authority.RawSubject, certificate.RawIssuer) && (len(have) == 0 || len(want) == 0 || bytes.Equal(have, want))
}
