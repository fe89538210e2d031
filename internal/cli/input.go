package cli

import (
	"io"
	"os"
)

// Open opens a file that the user has named, where "-" is the standard input.
func (u *UI) Open(name string) (io.ReadCloser, error) {
	if name == "-" {
		return io.NopCloser(u.Stdin), nil
	}
	return os.Open(name)
}
