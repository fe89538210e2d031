package main

import (
	"errors"
	"regexp"
	"syscall"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
	"github.com/rogpeppe/go-internal/testscript"

	"vcard/internal/tpmtest"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"vcard": func() {
		// This leaves the developer's terminal. It fails, as it should, where a script has given us one.
		_, _ = syscall.Setsid()
		main()
	}})
}

// TestScripts gives each script in testdata a swtpm of its own, with a second one as $OTHER_TPM on request.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			test := env.T().(testing.TB)
			tpm := tpmtest.Swtpm(test)
			env.Values["test"], env.Values["tpm"] = test, tpm
			env.Vars = append(env.Vars, "VCARD_TPM="+tpm.Address, "VCARD_DIR="+env.WorkDir+"/card", "VCARD_PIN=123456", "VCARD_PUK=12345678")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"other-tpm": func(ts *testscript.TestScript, _ bool, _ []string) {
				ts.Setenv("OTHER_TPM", tpmtest.Swtpm(ts.Value("test").(testing.TB)).Address)
			},
			"set-owner-password": onTPM(func(tpm transport.TPM, args []string) error {
				_, err := tpm2.HierarchyChangeAuth{AuthHandle: tpm2.TPMRHOwner, NewAuth: tpm2.TPM2BAuth{Buffer: []byte(args[0])}}.Execute(tpm)
				return err
			}),
			"clear-tpm": onTPM(func(tpm transport.TPM, _ []string) error {
				_, err := tpm2.Clear{AuthHandle: tpm2.AuthHandle{Handle: tpm2.TPMRHLockout, Auth: tpm2.PasswordAuth(nil)}}.Execute(tpm)
				return err
			}),
			"capture": capture,
		},
	})
}

func onTPM(act func(tpm transport.TPM, args []string) error) func(*testscript.TestScript, bool, []string) {
	return func(ts *testscript.TestScript, _ bool, args []string) {
		tpm, err := ts.Value("tpm").(*tpmtest.TPM).Open()
		ts.Check(err)
		ts.Check(errors.Join(act(tpm, args), tpm.Close()))
	}
}

// capture NAME PATTERN sets a variable to the pattern's group in the last stdout.
func capture(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile(args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if match == nil {
		ts.Fatalf("no match for %s", args[1])
	}
	ts.Setenv(args[0], match[1])
}
