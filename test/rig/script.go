package rig

import (
	"regexp"

	"github.com/rogpeppe/go-internal/testscript"
)

// Capture is the scripts' command `capture VARIABLE FILE REGEXP`, which sets a variable to the expression's first group.
func Capture(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile("(?m)" + args[2]).FindStringSubmatch(ts.ReadFile(args[1]))
	if match == nil {
		ts.Fatalf("%s has no match for %s", args[1], args[2])
	}
	ts.Setenv(args[0], match[1])
}
