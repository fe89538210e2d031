package iso7816

import (
	"bytes"
	"encoding/binary"
	"slices"

	"vcard/apdu"
)

// P1 of SELECT.
const (
	selectByID        = 0x00
	selectChildDF     = 0x01
	selectChildEF     = 0x02
	selectParent      = 0x03
	selectByName      = 0x04
	selectFromMF      = 0x08
	selectFromCurrent = 0x09
)

// P2 of SELECT.
const (
	returnFCI     = 0x00
	returnFCP     = 0x04
	returnNothing = 0x0C
)

const (
	maxNameLength = 16
	// minNamePrefix is a registered provider's identifier, the least by which an application can be selected.
	minNamePrefix = 5
)

// route is the files from the MF down to one file. It is nil where there is no such file.
type route []*File

func (r route) last() *File { return r[len(r)-1] }

func (r route) child(id uint16) route {
	if r == nil {
		return nil
	}
	child := r.last().Child(id)
	if child == nil {
		return nil
	}
	return append(slices.Clip(r), child)
}

func (s *Session) selectFile(command apdu.Command) ([]byte, error) {
	if command.P2 != returnFCI && command.P2 != returnFCP && command.P2 != returnNothing {
		return nil, apdu.WrongParameters
	}
	found, err := s.locate(command.P1, command.Data)
	if err != nil {
		return nil, err
	}
	s.makeCurrent(found)

	describe := s.config.Dialect.Describe
	if describe == nil {
		describe = describeFile
	}
	switch command.P2 {
	case returnFCI:
		return apdu.TLV(0x6F, describe(found.last())), nil
	case returnFCP:
		return apdu.TLV(0x62, describe(found.last())), nil
	}
	return nil, nil
}

func (s *Session) makeCurrent(to route) {
	s.dropKeyParts()
	s.folders, s.file = to, nil
	if to.last().Kind != KindDF {
		s.folders, s.file = to[:len(to)-1], to.last()
	}
}

// locate finds the file that P1 and the data of a SELECT name.
func (s *Session) locate(method byte, data []byte) (route, error) {
	var found route
	var lengthFits bool
	switch method {
	case selectByID:
		if lengthFits = len(data) == 0 || len(data) == 2; lengthFits {
			found = s.nearby(data)
		}
	case selectChildDF, selectChildEF:
		if lengthFits = len(data) == 2; lengthFits {
			found = s.folders.child(binary.BigEndian.Uint16(data))
		}
		if found != nil && (found.last().Kind == KindDF) != (method == selectChildDF) {
			found = nil
		}
	case selectParent:
		lengthFits, found = len(data) == 0, s.folders[:len(s.folders)-1]
	case selectByName:
		if lengthFits = len(data) > 0 && len(data) <= maxNameLength; lengthFits {
			found = s.named(data)
		}
	case selectFromMF, selectFromCurrent:
		if lengthFits = len(data) > 0 && len(data)%2 == 0; lengthFits {
			found = s.follow(data, method == selectFromMF)
		}
	default:
		return nil, apdu.WrongParameters
	}
	if !lengthFits {
		return nil, apdu.LengthContradictsP1P2
	}
	if len(found) == 0 {
		return nil, apdu.FileNotFound
	}
	return found, nil
}

// nearby looks for an identifier where the standard does: below the current DF, at it, at its parent, beside it.
func (s *Session) nearby(data []byte) route {
	if len(data) == 0 || binary.BigEndian.Uint16(data) == MF {
		return s.folders[:1]
	}
	id := binary.BigEndian.Uint16(data)
	for up := 0; up <= 1 && up < len(s.folders); up++ {
		folder := s.folders[:len(s.folders)-up]
		if found := folder.child(id); found != nil {
			return found
		}
		if folder.last().ID == id {
			return folder
		}
	}
	return nil
}

// follow walks a path. One that starts with 3F00, which no other file may be called, starts at the MF.
func (s *Session) follow(path []byte, fromMF bool) route {
	found := s.folders
	if binary.BigEndian.Uint16(path) == MF {
		fromMF, path = true, path[2:]
	}
	if fromMF {
		found = s.folders[:1]
	}
	for id := range slices.Chunk(path, 2) {
		found = found.child(binary.BigEndian.Uint16(id))
	}
	return found
}

// named finds the DF with this name or, failing that, the first whose name starts with it.
func (s *Session) named(name []byte) route {
	found := findFolder(s.folders[:1], name, bytes.Equal)
	if found == nil && len(name) >= minNamePrefix {
		found = findFolder(s.folders[:1], name, bytes.HasPrefix)
	}
	return found
}

func findFolder(from route, name []byte, matches func(have, want []byte) bool) route {
	if matches(from.last().Name, name) {
		return from
	}
	for _, child := range from.last().Children {
		if child.Kind != KindDF {
			continue
		}
		if found := findFolder(append(slices.Clip(from), child), name, matches); found != nil {
			return found
		}
	}
	return nil
}

func describeFile(file *File) []byte {
	const (
		workingEF, internalEF, dedicatedFile = 0x01, 0x09, 0x38
		activated                            = 0x05
	)
	var size, name []byte
	descriptor := byte(internalEF)
	switch file.Kind {
	case KindEF:
		descriptor = workingEF
		size = apdu.TLV(0x80, binary.BigEndian.AppendUint16(nil, uint16(file.Size())))
	case KindDF:
		descriptor = dedicatedFile
		if len(file.Name) > 0 {
			name = apdu.TLV(0x84, file.Name)
		}
	}
	id := apdu.TLV(0x83, binary.BigEndian.AppendUint16(nil, file.ID))
	return slices.Concat(size, apdu.TLV(0x82, []byte{descriptor}), id, name, apdu.TLV(0x8A, []byte{activated}))
}
