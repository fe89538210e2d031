package conformance

import (
	"bytes"
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"fmt"
	"maps"
	"slices"

	"vcard/apdu"
	"vcard/internal/must"
)

// The model's actions on files and keys.

func (m *model) anyFile() byte { return pick[byte](m, 1, 2, 3, 4, 5) }

// selected returns the current file, and the refusal if there is none of this kind.
func (m *model) selected(isKey bool) (*modelFile, apdu.Status) {
	if m.current == 0 {
		return &modelFile{}, 0x6986
	}
	return m.files[m.current], when(m.files[m.current].isKey != isKey, 0x6981)
}

func (m *model) create() {
	id, anyRule := m.anyFile(), func() byte { return pick[byte](m, always, userPIN, signaturePIN, puk, never) }
	file := &modelFile{read: anyRule(), update: anyRule(), remove: pick[byte](m, always, userPIN, signaturePIN), data: make([]byte, 6)}
	size := []byte{0x80, 2, 0, 6, 0x82, 1, 0x01}
	if file.isKey = pick(m, true, false); file.isKey {
		file.update = pick[byte](m, userPIN, signaturePIN)
		file.read, size = file.update, []byte{0x81, 2, 1, 0, 0x82, 1, 0x22}
	}
	want := cmp.Or(m.denied(userPIN), when(m.files[id] != nil, 0x6A89), 0x9000)
	if want == 0x9000 {
		m.files[id], m.current = file, id
	}
	rest := []byte{0x83, 2, 0x70, id, 0x86, 3, file.read<<4 | file.update, file.remove<<4 | file.update, 0xFF}
	m.expect(want, 0xE0, 0, 0, apdu.TLV(0x62, size, rest)...)
}

func (m *model) choose() {
	id := m.anyFile()
	if m.files[id] != nil {
		m.current = id
	}
	m.expect(cmp.Or(when(m.files[id] == nil, 0x6A82), 0x9000), 0xA4, pick[byte](m, 0, 2, 9), 0x0C, 0x70, id)
}

func (m *model) read() {
	file, unfit := m.selected(false)
	offset := m.random.IntN(8)
	want := cmp.Or(unfit, m.denied(file.read), when(offset >= len(file.data), 0x6B00), 0x9000)
	var content []byte
	if want == 0x9000 {
		content = file.data[offset:]
	}
	m.agree(bytes.Equal(m.expect(want, 0xB0, 0, byte(offset)), content), fmt.Sprintf("the model reads %X", content))
}

func (m *model) update() {
	file, unfit := m.selected(false)
	offset, data := m.random.IntN(7), []byte{pick[byte](m, 0, 1, 2), pick[byte](m, 0, 0xFF)}
	want := cmp.Or(unfit, m.denied(file.update), when(offset >= len(file.data), 0x6B00), when(offset+2 > len(file.data), 0x6A84), 0x9000)
	if want == 0x9000 {
		copy(file.data[offset:], data)
	}
	m.expect(want, 0xD6, 0, byte(offset), data...)
}

func (m *model) remove() {
	// With no current file, the command aims at the DF, whose rule is never.
	rule, file := byte(never), m.files[m.current]
	if file != nil {
		rule = file.remove
	}
	want := cmp.Or(m.denied(rule), 0x9000)
	if want == 0x9000 {
		delete(m.files, m.current)
		if m.current = 0; m.signer == file {
			m.signer = nil
		}
	}
	m.expect(want, 0xE4, 0, 0)
}

func (m *model) list() {
	var ids []byte
	for id := range slices.Chunk(m.expect(0x9000, 0xCA, 0x01, 0xA1), 2) {
		ids = append(ids, id[1])
	}
	slices.Sort(ids)
	want := slices.Sorted(maps.Keys(m.files))
	m.agree(bytes.Equal(ids, want), fmt.Sprintf("the model has the files %X", want))
}

func (m *model) generate() {
	file, unfit := m.selected(true)
	want := cmp.Or(unfit, m.denied(file.update), when(file.public != nil, 0x6985), 0x9000)
	if m.expect(want, 0x46, 0, 0); want == 0x9000 {
		var err error
		file.public, err = ecdsa.ParseUncompressedPublicKey(elliptic.P256(), m.expect(0x9000, 0xCA, 0x01, 0x86)[2:])
		must.Succeed(m.t, err)
	}
}

func (m *model) setKey() {
	id := pick(m, m.anyFile(), max(m.current, 1))
	if m.signer = m.files[id]; m.signer != nil && m.signer.public == nil {
		m.signer = nil
	}
	m.expect(cmp.Or(when(m.signer == nil, 0x6A88), 0x9000), 0x22, 0x41, 0xB6, 0x80, 1, 0x04, 0x81, 2, 0x70, id)
}

func (m *model) sign() {
	digest := bytes.Repeat([]byte{pick[byte](m, 1, 2, 3)}, 32)
	if m.signer == nil {
		m.expect(0x6985, 0x2A, 0x9E, 0x9A, digest...)
		return
	}
	want := cmp.Or(m.denied(m.signer.update), 0x9000)
	signature := m.expect(want, 0x2A, 0x9E, 0x9A, digest...)
	m.agree((want == 0x9000) == ecdsa.VerifyASN1(m.signer.public, digest, signature), "the signature must be the chosen key's")
	if m.signer.update == signaturePIN {
		m.pins[signaturePIN].verified = false
	}
}
