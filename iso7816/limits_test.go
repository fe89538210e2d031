package iso7816

import (
	"errors"
	"testing"
)

func folderOf(count, size int) *File {
	folder := &File{Kind: KindDF}
	for id := range count {
		folder.Children = append(folder.Children, &File{ID: uint16(id), Kind: KindEF, Data: make([]byte, size)})
	}
	return folder
}

func nested(depth int) *File {
	if depth == 1 {
		return folderOf(0, 0)
	}
	return &File{Kind: KindDF, Children: []*File{nested(depth - 1)}}
}

func TestLimits(t *testing.T) {
	for name, c := range map[string]struct{ at, past *File }{
		"file size": {folderOf(1, MaxFileSize), folderOf(1, MaxFileSize+1)},
		"files":     {folderOf(MaxFiles-1, 0), folderOf(MaxFiles, 0)},
		"capacity":  {folderOf(64, Capacity/64), folderOf(64, Capacity/64+1)},
		"depth":     {nested(maxDepth), nested(maxDepth + 1)},
	} {
		if err := (&Image{Root: c.at}).Check(); err != nil {
			t.Errorf("%s, at the limit: %v", name, err)
		}
		if err := (&Image{Root: c.past}).Check(); !errors.Is(err, ErrFull) {
			t.Errorf("%s, past the limit: %v", name, err)
		}
	}
}

func TestUnsoundImages(t *testing.T) {
	holding := func(files ...*File) *File { return &File{Kind: KindDF, Children: files} }
	for name, root := range map[string]*File{
		"no MF":             nil,
		"an EF for MF":      {Kind: KindEF},
		"a null file":       holding(nil),
		"twins":             holding(&File{Kind: KindEF}, &File{Kind: KindDF}),
		"an unknown kind":   holding(&File{Kind: "records"}),
		"an EF with files":  holding(&File{Kind: KindEF, Children: []*File{{Kind: KindEF}}}),
		"negative headroom": holding(&File{Kind: KindEF, Headroom: -1}),
		"an unknown key":    holding(&File{Kind: KindKey, Key: &Key{KeySpec: KeySpec{Type: "rsa512"}}}),
	} {
		if err := (&Image{Root: root}).Check(); err == nil || errors.Is(err, ErrFull) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
