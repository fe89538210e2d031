package tpmbackend

import (
	"github.com/google/go-tpm/tpm2"
)

const nonceSize = 16

// conn is one spell of use of the TPM, and owns what is loaded in it: at most a key and a storage key, and two sessions.
// That leaves room for an authority's key and a one-command session.
type conn struct {
	link
	ownerAuth []byte
	pinned    storageKey
	// final forbids starting the present work over, because it may have spent a try or changed the TPM.
	final bool

	storage    *parentKey
	key        *loadedKey
	policy     *policySession
	encryption tpm2.Session
	// checked holds the indexes whose Name has been seen to be ours.
	checked map[tpm2.TPMHandle]bool
	// countsHidden is set once an owner password has refused us a PIN's count.
	countsHidden bool
}

func (c *conn) close() error {
	c.unload()
	c.dropPolicySession()
	if c.encryption != nil {
		c.flush(c.encryption.Handle())
	}
	c.dropStorage()
	return c.tpm.Close()
}

// flush ignores failure: the handle is gone already, or the link is broken and the next connection sweeps.
func (c *conn) flush(handle tpm2.TPMHandle) {
	_, _ = tpm2.FlushContext{FlushHandle: handle}.Execute(c)
}

// sweep flushes what a broken connection left in a TPM that has no resource manager. Behind one, it finds nothing.
func (c *conn) sweep() {
	for _, kind := range []tpm2.TPMHT{tpm2.TPMHTTransient, tpm2.TPMHTHMACSession} {
		first := tpm2.TPMHandle(kind) << 24
		handles, _ := c.handles(first, first|0x01FFFFFF)
		for _, handle := range handles {
			c.flush(handle)
		}
	}
}

// handles lists the handles of one type that are in use, from first to last.
func (c *conn) handles(first, last tpm2.TPMHandle) ([]tpm2.TPMHandle, error) {
	var found []tpm2.TPMHandle
	for {
		answer, err := tpm2.GetCapability{Capability: tpm2.TPMCapHandles, Property: uint32(first), PropertyCount: 64}.Execute(c)
		if err != nil {
			return nil, err
		}
		list, err := answer.CapabilityData.Data.Handles()
		if err != nil {
			return nil, err
		}
		asked := first
		for _, handle := range list.Handle {
			if handle > last {
				return found, nil
			}
			found, first = append(found, handle), handle+1
		}
		if !answer.MoreData || first <= asked {
			return found, nil
		}
	}
}

// property returns one of the TPM's TPM_PT values, and 0 for one that it lacks.
func (c *conn) property(which tpm2.TPMPT) (uint32, error) {
	answer, err := tpm2.GetCapability{Capability: tpm2.TPMCapTPMProperties, Property: uint32(which), PropertyCount: 1}.Execute(c)
	if err != nil {
		return 0, err
	}
	list, err := answer.CapabilityData.Data.TPMProperties()
	if err != nil || len(list.TPMProperty) == 0 || list.TPMProperty[0].Property != which {
		return 0, err
	}
	return list.TPMProperty[0].Value, nil
}

// secretSession returns a session for one command, salted to the card's storage key.
func (c *conn) secretSession(options ...tpm2.AuthOption) (tpm2.Session, error) {
	parent, err := c.parent()
	if err != nil {
		return nil, err
	}
	return parent.session(options...), nil
}

// encryptIn hides a command's first parameter. Some chips refuse AES-256.
func encryptIn() tpm2.AuthOption { return tpm2.AESEncryption(128, tpm2.EncryptIn) }

// responseEncryption returns the session that hides a response's first parameter.
func (c *conn) responseEncryption() (tpm2.Session, error) {
	if c.encryption != nil {
		return c.encryption, nil
	}
	parent, err := c.parent()
	if err != nil {
		return nil, err
	}
	c.encryption, _, err = tpm2.HMACSession(c, tpm2.TPMAlgSHA256, nonceSize, parent.salt(), tpm2.AESEncryption(128, tpm2.EncryptOut))
	return c.encryption, err
}

// owner returns the owner's authorisation for one command.
func (c *conn) owner(options ...tpm2.AuthOption) (tpm2.AuthHandle, error) {
	owner := tpm2.AuthHandle{Handle: tpm2.TPMRHOwner, Auth: tpm2.PasswordAuth(nil)}
	if len(c.ownerAuth) == 0 && len(options) == 0 {
		return owner, nil
	}
	var err error
	owner.Auth, err = c.secretSession(append(options, tpm2.Auth(c.ownerAuth))...)
	return owner, err
}
