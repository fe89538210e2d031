package rig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

// prebuiltVariable names a folder that has the programs already, so that each test package need not link them again.
const prebuiltVariable = "VCARD_TEST_BIN"

var (
	// binDir is set by Main.
	binDir string
	builds = map[string]func() error{"vcard": buildOnce("vcard"), "vcard-issuer": buildOnce("vcard-issuer")}
)

// Main runs a package's tests, and returns the status for TestMain to exit with.
func Main(m *testing.M) int {
	if binDir = os.Getenv(prebuiltVariable); binDir != "" {
		return m.Run()
	}
	var err error
	if binDir, err = os.MkdirTemp("", "vcard-bin"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	defer func() { _ = os.RemoveAll(binDir) }()
	return m.Run()
}

// Binary returns the path of vcard or vcard-issuer, which is built on first use.
func Binary(t testing.TB, name string) string {
	t.Helper()
	if binDir == "" {
		t.Fatal("the test package needs: func TestMain(m *testing.M) { os.Exit(rig.Main(m)) }")
	}
	if err := builds[name](); err != nil {
		t.Fatal(err)
	}
	return filepath.Join(binDir, name)
}

func buildOnce(name string) func() error {
	return sync.OnceValue(func() error {
		if os.Getenv(prebuiltVariable) != "" {
			return nil
		}
		// Without debugging data, linking takes half the time.
		output, err := exec.Command("go", "build", "-ldflags=-s", "-o", filepath.Join(binDir, name), "vcard/cmd/"+name).CombinedOutput()
		if err != nil {
			return fmt.Errorf("building %s: %w\n%s", name, err, output)
		}
		return nil
	})
}
