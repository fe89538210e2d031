// Package must keeps the steps of a test short where they are not what it is about.
package must

import (
	"encoding/hex"
	"strings"
	"testing"
)

// Succeed ends the test if there is an error.
func Succeed(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Get panics if there is an error, since Go lets it take no test beside a call's results.
func Get[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Hex decodes hexadecimal with any white space in it.
func Hex(t testing.TB, text string) []byte {
	t.Helper()
	data, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	Succeed(t, err)
	return data
}
