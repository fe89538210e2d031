package iso7816

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"vcard/apdu"
)

// Identifiers that the standard reserves, beside the MF's.
const (
	idCurrentDF = 0x3FFF
	idReserved  = 0xFFFF
)

// CreateFile is CREATE FILE once its FCP has been read. It puts a new file, which holds no key and no files,
// into the current DF under that DF's Create rule, and selects it. The card keeps the file.
func (s *Session) CreateFile(file *File) error {
	if err := s.checkNewFile(file); err != nil {
		return err
	}
	folder := s.folders.last()
	if _, err := s.authorise(folder.Access.Create); err != nil {
		return err
	}
	if file.ID == folder.ID || folder.Child(file.ID) != nil {
		return apdu.FileExists
	}
	if len(file.Name) > 0 && findFolder(s.folders[:1], file.Name, bytes.Equal) != nil {
		return apdu.NameExists
	}
	if err := s.change(folder, func() { folder.Children = append(slices.Clip(folder.Children), file) }); err != nil {
		return err
	}
	s.makeCurrent(s.folders.child(file.ID))
	return nil
}

func (s *Session) checkNewFile(file *File) error {
	if file.ID == 0 || file.ID == MF || file.ID == idCurrentDF || file.ID == idReserved {
		return fmt.Errorf("%w: the identifier %04X is reserved", apdu.WrongData, file.ID)
	}
	if len(file.Name) > maxNameLength {
		return fmt.Errorf("%w: a DF's name has at most %d bytes", apdu.WrongData, maxNameLength)
	}
	for _, rule := range []Rule{file.Access.Read, file.Access.Update, file.Access.Delete, file.Access.Create} {
		if reference, ok := rule.PIN(); ok && s.config.Image.PIN(reference) == nil {
			return fmt.Errorf("%w: the card has no PIN %02X", apdu.WrongData, reference)
		}
	}
	if file.Kind == KindKey {
		_, err := s.keySpec(file)
		return err
	}
	return nil
}

// deleteFile deletes the current file, or the one that P1 and the data name as in SELECT.
func (s *Session) deleteFile(command apdu.Command) ([]byte, error) {
	if command.P2 != 0 {
		return nil, apdu.WrongParameters
	}
	target := s.folders
	if command.P1 != selectByID || len(command.Data) > 0 {
		var err error
		if target, err = s.locate(command.P1, command.Data); err != nil {
			return nil, err
		}
	} else if s.file != nil {
		target = target.child(s.file.ID)
	}
	file, above := target.last(), target[:len(target)-1]
	if _, err := s.authorise(file.Access.Delete); err != nil {
		return nil, err
	}
	// A DF goes only when it is empty, so that its rule never overrides that of a file in it.
	if len(above) == 0 || len(file.Children) > 0 {
		return nil, fmt.Errorf("%w: the MF, and a DF that holds files, cannot be deleted", apdu.ConditionsNotMet)
	}
	folder := above.last()
	rest := slices.DeleteFunc(slices.Clone(folder.Children), func(child *File) bool { return child == file })
	if err := s.change(folder, func() { folder.Children = rest }); err != nil {
		return nil, err
	}
	maps.DeleteFunc(s.environments, func(_ template, set environment) bool { return set.file == file })
	s.makeCurrent(above)
	return nil, nil
}
