package main

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"vcard/internal/card"
	"vcard/internal/cli"
	"vcard/iso7816"
	"vcard/profile"
	"vcard/profile/catalog"
	"vcard/tpmbackend"
)

// maxFieldFile bounds a file that a flag names. No card could hold more.
const maxFieldFile = iso7816.Capacity

// initFlags describe a new card, for every command that makes one.
type initFlags struct {
	profile, label, name, key, retries string
	signaturePIN                       bool
	// fields has the flag of each detail that any profile takes.
	fields map[string]*string
}

func addInitFlags(cmd *cobra.Command) *initFlags {
	f := &initFlags{fields: map[string]*string{}}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.profile, "profile", "pkcs15", "the `type` of card, from vcard profiles")
	flags.StringVar(&f.label, "label", "", "the `text` that applications show as the token's name")
	flags.StringVar(&f.name, "name", "", "the holder's `name`, as \"Given Surname\" (default: one marked TEST)")
	flags.StringVar(&f.key, "key", "", "the keys' `type`: p256, p384, rsa2048 or rsa3072 (default: the profile's first)")
	flags.BoolVar(&f.signaturePIN, "signature-pin", false, "give the sign key its own PIN, which is asked for at every signature")
	flags.StringVar(&f.retries, "retries", string(tpmbackend.RetriesTPM), "what counts wrong PINs: tpm, or the weaker `mode` lockout for TPMs without PIN indexes")

	var names []string
	takers := map[string][]string{}
	for _, p := range catalog.All() {
		names = append(names, p.Name)
		for _, field := range p.Fields {
			if f.fields[field.Name] == nil {
				f.fields[field.Name] = flags.String(field.Name, "", field.Help)
			}
			takers[field.Name] = append(takers[field.Name], p.Name)
		}
	}
	for name, profiles := range takers {
		flags.Lookup(name).Usage += " [" + strings.Join(profiles, ", ") + "]"
	}
	completeWith(cmd, "profile", names...)
	completeWith(cmd, "key", string(iso7816.P256), string(iso7816.P384), string(iso7816.RSA2048), string(iso7816.RSA3072))
	completeWith(cmd, "retries", string(tpmbackend.RetriesTPM), string(tpmbackend.RetriesLockout))
	return f
}

// request asks the user nothing, and leaves the TPM alone.
func (f *initFlags) request(a *app) (card.Request, error) {
	chosen, err := catalog.Lookup(f.profile)
	if err != nil {
		return card.Request{}, err
	}
	retries := tpmbackend.Retries(f.retries)
	if retries != tpmbackend.RetriesTPM && retries != tpmbackend.RetriesLockout {
		return card.Request{}, usageError{fmt.Errorf("--retries is tpm or lockout, not %q", f.retries)}
	}
	fields, err := f.holderFields(chosen)
	return card.Request{
		Profile: chosen, Label: f.label, Holder: profile.Holder{Name: f.name, Fields: fields},
		KeyType: iso7816.KeyType(f.key), SignaturePIN: f.signaturePIN, Retries: retries, Progress: a.ui.Progress,
	}, err
}

func (f *initFlags) holderFields(chosen *profile.Profile) (map[string]string, error) {
	fields := map[string]string{}
	for name, value := range f.fields {
		if *value == "" {
			continue
		}
		at := slices.IndexFunc(chosen.Fields, func(field profile.Field) bool { return field.Name == name })
		if at < 0 {
			return nil, cli.Hint(usageError{fmt.Errorf("profile %s takes no --%s", chosen.Name, name)}, "--help lists the profiles that do")
		}
		fields[name] = *value
		if chosen.Fields[at].File {
			content, err := readFieldFile(*value)
			if err != nil {
				return nil, fmt.Errorf("--%s: %w", name, err)
			}
			fields[name] = content
		}
	}
	return fields, nil
}

func readFieldFile(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = file.Close() }()
	content, err := io.ReadAll(io.LimitReader(file, maxFieldFile+1))
	switch {
	case err != nil:
		return "", err
	case len(content) == 0:
		return "", fmt.Errorf("%s is empty", path)
	case len(content) > maxFieldFile:
		return "", fmt.Errorf("%s is larger than a whole card", path)
	}
	return string(content), nil
}
