// Package manage_test adds and removes keys, certificates and data with vcard and with OpenSC's tools,
// and checks that each side shows what the other wrote.
package manage_test

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"vcard/test/rig"
)

func TestMain(m *testing.M) { os.Exit(rig.Main(m)) }

// desk is a rig with the steps that these tests share.
type desk struct {
	*rig.Rig
	t *testing.T
}

func newDesk(t *testing.T, options ...rig.Option) desk {
	t.Parallel()
	return desk{rig.New(t, options...), t}
}

func (d desk) with(env ...string) desk { return desk{d.With(env...), d.t} }

// words splits a command line that has no quoting.
func words(line string) (name string, args []string) {
	fields := strings.Fields(line)
	return fields[0], fields[1:]
}

func (d desk) run(line string) string {
	d.t.Helper()
	name, args := words(line)
	return d.Run(name, args...)
}

// fail runs a command that must fail, and say all of the parts.
func (d desk) fail(line string, parts ...string) {
	d.t.Helper()
	name, args := words(line)
	d.Expect(d.Fail(name, args...), parts...)
}

// refuse also holds the command to leaving the card's files as they were.
func (d desk) refuse(line string, parts ...string) {
	d.t.Helper()
	before := d.files()
	d.fail(line, parts...)
	if d.files() != before {
		d.t.Fatalf("`%s` failed, yet changed the card", line)
	}
}

func (d desk) check(err error) {
	d.t.Helper()
	if err != nil {
		d.t.Fatal(err)
	}
}

// files is the card's stored file tree.
func (d desk) files() string {
	d.t.Helper()
	var file struct {
		Card struct{ Image json.RawMessage }
	}
	d.check(json.Unmarshal(d.ReadFile("card/card.json"), &file))
	if len(file.Card.Image) == 0 {
		d.t.Fatal("the card's record has no image")
	}
	return string(file.Card.Image)
}

// expectKeys compares `vcard key list` with lines of label, ID, type, origin and the certificate's subject.
// It leaves out the two keys of a new card.
func (d desk) expectKeys(want ...string) {
	d.t.Helper()
	var list struct {
		Keys []struct {
			Label, ID, Type, Origin string
			Certificate             struct{ Subject string }
		}
	}
	d.check(json.Unmarshal([]byte(d.run("vcard key list --json")), &list))
	var got []string
	for _, key := range list.Keys {
		if key.Label != "auth" && key.Label != "sign" {
			got = append(got, strings.TrimSpace(fmt.Sprintln(key.Label, key.ID, key.Type, key.Origin, key.Certificate.Subject)))
		}
	}
	if !slices.Equal(got, want) {
		d.t.Fatalf("vcard lists\n%q, want\n%q", got, want)
	}
}

const login = " --login --pin " + rig.PIN + " "

// expectSignature has OpenSC sign with a key, and OpenSSL verify with the public key in a PEM file.
func (d desk) expectSignature(id, mechanism, publicKeyFile string) {
	d.t.Helper()
	d.Sign(mechanism, publicKeyFile, "--login", "--pin", rig.PIN, "--id", id)
}

// expectCertifiedSignature verifies with the certificate that vcard exports.
func (d desk) expectCertifiedSignature(id string) {
	d.t.Helper()
	d.WriteFile("exported.pem", []byte(d.run("vcard cert export id:"+id)))
	d.run("openssl x509 -in exported.pem -noout -pubkey -out exported.pub")
	d.expectSignature(id, "ECDSA", "exported.pub")
}

// section returns what pkcs15-tool prints under a heading, with each run of spaces as one.
func (d desk) section(dump, heading string) string {
	d.t.Helper()
	d.Expect(dump, heading)
	_, rest, _ := strings.Cut(dump, heading)
	body, _, _ := strings.Cut(rest, "\n\n")
	return regexp.MustCompile(`\s+`).ReplaceAllString(body, " ")
}

// dump is `pkcs15-tool --dump`, which must say nothing else than which reader it uses.
func (d desk) dump() string {
	d.t.Helper()
	result := d.Try("pkcs15-tool", "--dump")
	if result.Status != 0 || strings.TrimSpace(result.Stderr) != "Using reader with a card: "+d.Reader() {
		d.t.Fatalf("pkcs15-tool --dump:\n%s", result.Output)
	}
	return result.Stdout
}

// logOut resets the card, since a login outlasts the program that made it.
func (d desk) logOut() { d.run("opensc-tool --reset") }

const newECKey = " -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc "

var verifyPIN = fmt.Sprintf("00200001 08 %XFFFF", rig.PIN)

// connection sends raw commands.
type connection struct {
	*rig.Connection
	t *testing.T
}

// connect returns a connection that has verified the PIN and selected the application.
func (d desk) connect() connection {
	c := connection{d.Connect(), d.t}
	c.succeed(verifyPIN, "00A4080C 02 5015")
	return c
}

func (c connection) succeed(commands ...string) {
	c.t.Helper()
	for _, command := range commands {
		if response := c.Send(command); response != "9000" {
			c.t.Fatalf("%s: %s", command, response)
		}
	}
}
