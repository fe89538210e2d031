package fixed

import (
	"encoding/binary"
	"fmt"

	"vcard/iso7816"
)

// Path leads from the MF, which it leaves out, to a file.
type Path []uint16

// Find returns the file at p, or an error if the tree has lost it.
func (p Path) Find(root *iso7816.File) (*iso7816.File, error) {
	file := root.Find(p...)
	if file == nil {
		return nil, fmt.Errorf("the card has no file %X: restore its folder from a backup", p.Absolute())
	}
	return file, nil
}

// Absolute is p in bytes, starting with the MF.
func (p Path) Absolute() []byte {
	path := binary.BigEndian.AppendUint16(nil, iso7816.MF)
	for _, id := range p {
		path = binary.BigEndian.AppendUint16(path, id)
	}
	return path
}

// Put places a file at p, which gives it its identifier. It replaces the file that was there, and makes missing folders.
func (p Path) Put(root, file *iso7816.File) {
	folder := root
	for _, id := range p[:len(p)-1] {
		if folder.Child(id) == nil {
			folder.Children = append(folder.Children, DF(id, ""))
		}
		folder = folder.Child(id)
	}
	file.ID = p[len(p)-1]
	if old := folder.Child(file.ID); old != nil {
		*old = *file
		return
	}
	folder.Children = append(folder.Children, file)
}

// Write places a file at p that anyone may read, and no command may change.
func (p Path) Write(root *iso7816.File, data []byte) {
	p.Put(root, &iso7816.File{Kind: iso7816.KindEF, Data: data, Access: iso7816.Access{Read: iso7816.Always}})
}

// WriteKey places a key at p.
func (p Path) WriteKey(root *iso7816.File, key *iso7816.Key) {
	p.Put(root, &iso7816.File{Kind: iso7816.KindKey, KeyType: key.Type, Key: key})
}

// Key returns the key at p.
func (p Path) Key(root *iso7816.File) (*iso7816.Key, error) {
	file, err := p.Find(root)
	if err != nil {
		return nil, err
	}
	if file.Key == nil {
		return nil, fmt.Errorf("the card's file %X holds no key: restore its folder from a backup", p.Absolute())
	}
	return file.Key, nil
}

// DF is a folder in which no command may create or delete files. Its name, an application identifier, may be empty.
func DF(id uint16, name string, children ...*iso7816.File) *iso7816.File {
	return &iso7816.File{ID: id, Kind: iso7816.KindDF, Name: []byte(name), Children: children}
}
