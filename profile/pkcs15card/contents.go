package pkcs15card

import (
	"bytes"
	"crypto/x509"
	"fmt"

	"vcard/iso7816"
	"vcard/pkcs15"
	"vcard/profile"
)

// contents keeps nothing between calls: the files are the truth, and middleware edits them too.
type contents struct{ image *iso7816.Image }

func (c contents) edit(change func(*objects) error) error {
	o, err := openObjects(c.image)
	if err != nil {
		return err
	}
	if err := change(o); err != nil {
		return err
	}
	c.image.Changes++
	o.write()
	return c.image.Check()
}

func (c contents) Keys() ([]profile.Entry, error) {
	o, err := openObjects(c.image)
	if err != nil {
		return nil, err
	}
	var entries []profile.Entry
	for _, key := range o.privateKeys.values() {
		if entry := o.entry(key); entry.Key != nil {
			entries = append(entries, entry)
		}
	}
	return entries, nil
}

func (c contents) AddKey(label string, credential profile.Credential) (entry profile.Entry, err error) {
	err = c.edit(func(o *objects) (err error) {
		entry, err = o.addKey(label, credential, false)
		return err
	})
	return entry, err
}

func (c contents) DeleteKey(id []byte) error {
	return c.edit(func(o *objects) error {
		key, err := o.findKey(id)
		if err != nil {
			return err
		}
		o.deleteCertificates(key)
		o.deleteFile(key.Path)
		o.privateKeys.remove(func(other pkcs15.Key) bool { return fileAt(o.image, other.Path) == nil && bytes.Equal(other.ID, id) })
		o.publicKeys.remove(func(public pkcs15.Key) bool {
			if !bytes.Equal(public.ID, id) {
				return false
			}
			o.deletePublicFile(public.Path)
			return true
		})
		return nil
	})
}

func (c contents) SetChain(id []byte, chain []*x509.Certificate) error {
	return c.edit(func(o *objects) error {
		key, err := o.findKey(id)
		if err != nil {
			return err
		}
		return o.setChain(key, chain)
	})
}

func (o *objects) findKey(id []byte) (pkcs15.Key, error) {
	for _, key := range o.privateKeys.values() {
		if bytes.Equal(key.ID, id) && o.keyAt(key.Path) != nil {
			return key, nil
		}
	}
	return pkcs15.Key{}, fmt.Errorf("the card has no key with ID %x", id)
}

func (o *objects) entry(key pkcs15.Key) profile.Entry {
	entry := profile.Entry{
		Label: key.Label, ID: key.ID, Key: o.keyAt(key.Path),
		NonRepudiation: key.Usage&pkcs15.NonRepudiation != 0,
	}
	// Of several, the one that was stored last counts.
	for _, record := range o.allCertificates() {
		if !bytes.Equal(record.ID, key.ID) {
			continue
		}
		if certificate := o.certificate(record); certifies(certificate, entry.Key) {
			entry.Certificate = certificate
		}
	}
	return entry
}
