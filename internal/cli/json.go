package cli

import (
	"fmt"
	"strings"
)

// EscapeJSON returns the same JSON, with those characters as escapes that encoding/json leaves for a terminal to act on.
func EscapeJSON(encoded string) string {
	var safe strings.Builder
	for _, r := range encoded {
		if r >= ' ' && isUnsafe(r) {
			fmt.Fprintf(&safe, `\u%04x`, r)
		} else {
			safe.WriteRune(r)
		}
	}
	return safe.String()
}
