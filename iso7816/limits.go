package iso7816

import (
	"errors"
	"fmt"
)

// The limits of a card.
const (
	// MaxFileSize is what the 15-bit offset of READ BINARY reaches.
	MaxFileSize = 0x7FFF
	// MaxFiles counts files of all kinds.
	MaxFiles = 1024
	// Capacity is the most bytes of data in all EFs together.
	Capacity = 1 << 20
	// maxDepth is the most identifiers in a path, the MF's included.
	maxDepth = 8
)

// ErrFull is an image that is past one of the limits.
var ErrFull = errors.New("the card is full")

// Check reports whether an image is a sound file tree within the limits. Past a limit, the error wraps ErrFull.
func (i *Image) Check() error {
	if i.Root == nil || i.Root.Kind != KindDF {
		return errors.New("the card has no master file")
	}
	var total usedSpace
	return total.add(i.Root, 1)
}

type usedSpace struct{ files, bytes int }

func (u *usedSpace) add(file *File, depth int) error {
	if err := file.check(); err != nil {
		return err
	}
	u.files++
	u.bytes += len(file.Data)
	switch {
	case len(file.Data) > MaxFileSize:
		return fmt.Errorf("%w: file %04X would be larger than %d bytes", ErrFull, file.ID, MaxFileSize)
	case u.files > MaxFiles:
		return fmt.Errorf("%w: it takes %d files", ErrFull, MaxFiles)
	case u.bytes > Capacity:
		return fmt.Errorf("%w: it takes %d bytes of data", ErrFull, Capacity)
	case depth > maxDepth:
		return fmt.Errorf("%w: files nest at most %d deep", ErrFull, maxDepth)
	}
	taken := make(map[uint16]bool, len(file.Children))
	for _, child := range file.Children {
		if child == nil || taken[child.ID] {
			return fmt.Errorf("DF %04X has an empty entry, or two files with one identifier", file.ID)
		}
		taken[child.ID] = true
		if err := u.add(child, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func (f *File) check() error {
	switch {
	case f.Kind != KindDF && f.Kind != KindEF && f.Kind != KindKey:
		return fmt.Errorf("file %04X is of the unknown kind %q", f.ID, f.Kind)
	case f.Kind != KindDF && len(f.Children) > 0:
		return fmt.Errorf("file %04X holds files but is no DF", f.ID)
	case f.Headroom < 0 || f.Headroom > MaxFileSize:
		return fmt.Errorf("file %04X has a headroom of %d bytes", f.ID, f.Headroom)
	case f.Key != nil && f.Key.Type.Bits() == 0:
		return fmt.Errorf("file %04X holds a key of the unknown type %q", f.ID, f.Key.Type)
	}
	return nil
}
