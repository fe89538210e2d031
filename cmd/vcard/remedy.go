package main

import (
	"errors"
	"syscall"

	"vcard/internal/cli"
	"vcard/internal/serve"
	"vcard/internal/store"
	"vcard/tpmbackend"
)

var errSlotTaken = errors.New("the reader has not taken the card; its slot may hold another (the second slot is 127.0.0.1:35964)")

const lockoutWeakness = "weaker: vcard counts the tries, so anyone who can send commands to the TPM can guess the PIN without limit"

const lostCard = "keys that need it are lost; `vcard destroy` and then `vcard init` make a new card"

// withRemedy adds the next step to the errors that many commands share.
func withRemedy(err error) error {
	for _, known := range []struct {
		cause  error
		remedy string
	}{
		{store.ErrNoCard, "make one with `vcard init`, or name its folder with --dir"},
		{store.ErrExists, "name another folder with --dir, or give up this card and its keys with `vcard destroy`"},
		{store.ErrDamaged, "put the file back from a copy; without one, remove it and see `vcard destroy --list-indexes`"},
		{store.ErrVersion, "use the version of vcard that made it, or a newer one"},
		{store.ErrBusy, "try again when it has finished"},
		{serve.ErrRunning, "`vcard insert` puts an ejected card back"},
		{syscall.ENOSPC, "free some room on the disk, and try again"},
		{tpmbackend.ErrOwnerAuth, "give the TPM's owner password in " + ownerAuthVariable + "; only init, enrol and destroy need it"},
		{tpmbackend.ErrOtherTPM, "a card works only on its own TPM: name that with --tpm, or remove the folder if that TPM is gone"},
		{tpmbackend.ErrCleared, lostCard},
		{tpmbackend.ErrIndexGone, lostCard},
		{tpmbackend.ErrStorageKey, "no try was spent; `vcard doctor` tells whether the key can be brought back"},
		{tpmbackend.ErrLockout, "wait with the machine on, for as long as `vcard doctor` says; only cards made with --retries lockout are affected"},
		{tpmbackend.ErrNVFull, "destroy a card that you no longer use, or see `vcard destroy --list-indexes`"},
		{tpmbackend.ErrNoPINIndex, "`--retries lockout` works on such a TPM, and is " + lockoutWeakness},
	} {
		if errors.Is(err, known.cause) {
			return cli.Hint(err, known.remedy)
		}
	}
	return err
}
