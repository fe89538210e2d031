package tpmbackend_test

import (
	"encoding/binary"
	"errors"
	"slices"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"vcard/internal/tpmcmd"
	"vcard/internal/tpmtest"
	"vcard/iso7816"
	"vcard/tpmbackend"
)

const sharedHandle tpm2.TPMHandle = 0x81000001

func holdsNothing(t *testing.T, tpm *tpmtest.TPM) {
	t.Helper()
	if left := append(tpm.Stored(t), tpm.Loaded(t)...); len(left) > 0 {
		t.Fatalf("left in the TPM: %x", left)
	}
}

func (c *testCard) reopen(config tpmbackend.Config) {
	c.t.Helper()
	succeed(c.t, c.Close())
	backend, err := tpmbackend.Open(config, c.State())
	succeed(c.t, err)
	c.t.Cleanup(func() { _ = backend.Close() })
	c.Backend = backend
}

func TestOwnerPasswordIsNeededOnlyToMakeAndDestroy(t *testing.T) {
	tpmtest.Each(t, func(t *testing.T, tpm *tpmtest.TPM) {
		tpm.SetOwnerPassword(t, "owner's secret")
		without, with := tpmbackend.Config{Open: tpm.Open}, tpmbackend.Config{Open: tpm.Open, OwnerAuth: []byte("owner's secret")}
		for _, config := range []tpmbackend.Config{without, {Open: tpm.Open, OwnerAuth: wrongValue}} {
			_, err := tpmbackend.Create(config, cardSpec())
			fail(t, err, tpmbackend.ErrOwnerAuth)
			holdsNothing(t, tpm)
		}
		c := createCard(t, tpm, with, cardSpec())
		c.reopen(without)
		c.block(userPIN, 3)
		c.isBlocked(userPIN, pinValue)
		if _, advisory, err := c.Tries(userPIN); err != nil || !advisory {
			t.Errorf("the count is not marked advisory (%v)", err)
		}
		// A forgotten tally shows tries that the TPM does not give.
		c.reopen(without)
		c.isBlocked(userPIN, pinValue)
		succeed(t, c.UnblockPIN(userPIN, c.login(thePUK, pukValue), nextValue))
		c.hasTries(userPIN, 3)
		succeed(t, c.ChangePIN(userPIN, nextValue, pinValue))
		c.signs(c.generate(signingKey), c.login(userPIN, pinValue))
		succeed(t, c.Close())

		fail(t, tpmbackend.Destroy(without, c.State()), tpmbackend.ErrOwnerAuth)
		succeed(t, tpmbackend.Destroy(with, c.State()))
		holdsNothing(t, tpm)
	})
}

func lockOut(t *testing.T, tpm *tpmtest.TPM) {
	tpm.With(t, func(conn transport.TPM) {
		public := tpm2.TPMSNVPublic{NVIndex: 0x01500000, NameAlg: tpm2.TPMAlgSHA256, Attributes: tpm2.TPMANV{AuthRead: true, AuthWrite: true}, DataSize: 1}
		_, err := tpm2.NVDefineSpace{AuthHandle: tpm2.TPMRHOwner, PublicInfo: tpm2.New2B(public)}.Execute(conn)
		succeed(t, err)
		for n := 0; !errors.Is(err, tpm2.TPMRCLockout); n++ {
			index := (&owner{TPM: conn, t: t}).current(public.NVIndex)
			_, err = tpm2.NVRead{AuthHandle: authorised(index, tpm2.PasswordAuth(wrongValue)), NVIndex: index}.Execute(conn)
			if n > 100 {
				t.Fatalf("no lockout: %v", err)
			}
		}
	})
}

func TestCardLivesThroughTheTPMWideLockout(t *testing.T) {
	tpmtest.Each(t, func(t *testing.T, tpm *tpmtest.TPM) {
		lockOut(t, tpm)
		c := newCard(t, tpm)
		c.block(userPIN, 3)
		succeed(t, c.UnblockPIN(userPIN, c.login(thePUK, pukValue), nextValue))
		c.signs(c.key, c.login(userPIN, nextValue))
		succeed(t, c.Abandon())
	})
}

func TestKeyAtTheSharedHandle(t *testing.T) {
	lockable, signing := tpm2.ECCSRKTemplate, tpm2.ECCSRKTemplate
	lockable.ObjectAttributes.NoDA = false
	signing.ObjectAttributes.Restricted, signing.ObjectAttributes.Decrypt, signing.ObjectAttributes.SignEncrypt = false, false, true
	signing.Parameters = tpm2.NewTPMUPublicParms(tpm2.TPMAlgECC, &tpm2.TPMSECCParms{CurveID: tpm2.TPMECCNistP256})
	for name, foreign := range map[string]struct {
		template  tpm2.TPMTPublic
		hierarchy tpm2.TPMHandle
		password  []byte
		fit       bool
	}{
		"RSA storage key":   {tpm2.RSASRKTemplate, tpm2.TPMRHOwner, nil, true},
		"ECC storage key":   {tpm2.ECCSRKTemplate, tpm2.TPMRHOwner, nil, true},
		"with a password":   {tpm2.ECCSRKTemplate, tpm2.TPMRHOwner, wrongValue, false},
		"under the lockout": {lockable, tpm2.TPMRHOwner, wrongValue, false},
		"signing key":       {signing, tpm2.TPMRHOwner, nil, false},
		"endorsement key":   {tpm2.ECCSRKTemplate, tpm2.TPMRHEndorsement, nil, false},
	} {
		t.Run(name, func(t *testing.T) {
			tpm := tpmtest.Swtpm(t)
			tpm.With(t, func(conn transport.TPM) {
				persist(t, conn, foreign.hierarchy, foreign.template, foreign.password, sharedHandle)
			})
			c := newCard(t, tpm)
			if used := c.State().Storage.Handle == sharedHandle; used != foreign.fit {
				t.Errorf("the key is used: %t", used)
			}
			c.signs(c.key, c.login(userPIN, pinValue))
			succeed(t, c.Abandon())
			if left := tpm.Stored(t); !slices.Equal(left, []tpm2.TPMHandle{sharedHandle}) || tpm.Property(t, tpm2.TPMPTLockoutCounter) != 0 {
				t.Errorf("the TPM is not as it was found: it holds %x", left)
			}
		})
	}
}

// persist makes a primary key, in place of any that is at the handle.
func persist(t *testing.T, conn transport.TPM, hierarchy tpm2.TPMHandle, template tpm2.TPMTPublic, password []byte, at tpm2.TPMHandle) {
	_, _ = tpm2.EvictControl{Auth: tpm2.TPMRHOwner, ObjectHandle: tpm2.NamedHandle{Handle: at}, PersistentHandle: at}.Execute(conn)
	sensitive := tpm2.TPM2BSensitiveCreate{Sensitive: &tpm2.TPMSSensitiveCreate{UserAuth: tpm2.TPM2BAuth{Buffer: password}}}
	made, err := tpm2.CreatePrimary{PrimaryHandle: hierarchy, InSensitive: sensitive, InPublic: tpm2.New2B(template)}.Execute(conn)
	succeed(t, err)
	_, err = tpm2.EvictControl{Auth: tpm2.TPMRHOwner, ObjectHandle: tpm2.NamedHandle{Handle: made.ObjectHandle}, PersistentHandle: at}.Execute(conn)
	succeed(t, err)
	_, err = tpm2.FlushContext{FlushHandle: made.ObjectHandle}.Execute(conn)
	succeed(t, err)
}

func TestSwappedStorageKeyIsDetectedBeforeAPINIsSent(t *testing.T) {
	tpmtest.Each(t, func(t *testing.T, tpm *tpmtest.TPM) {
		// The swap comes while the card holds its connection, as it can behind a resource manager.
		var bus transport.TPM
		c := createCard(t, tpm, tpmbackend.Config{Open: tpm.Through(func(_ tpm2.TPMCC, command []byte, tpm transport.TPM) ([]byte, error) {
			bus = tpm
			return tpm.Send(command)
		})}, cardSpec())
		other := tpm2.ECCSRKTemplate
		other.ObjectAttributes.NoDA = false
		persist(t, bus, tpm2.TPMRHOwner, other, nil, c.State().Storage.Handle)
		_, err := c.Verify(userPIN, pinValue)
		fail(t, err, tpmbackend.ErrStorageKey)
		fail(t, c.Check(), tpmbackend.ErrStorageKey)
		c.hasTries(userPIN, 3)

		// The key is derived, so the same template brings it back.
		succeed(t, c.Close())
		tpm.With(t, func(conn transport.TPM) {
			persist(t, conn, tpm2.TPMRHOwner, tpm2.ECCSRKTemplate, nil, c.State().Storage.Handle)
		})
		c.signs(c.key, c.login(userPIN, pinValue))
	})
}

func TestFullNVMemoryIsLeftAsFound(t *testing.T) {
	tpmtest.Each(t, func(t *testing.T, tpm *tpmtest.TPM) {
		first := newCard(t, tpm)
		succeed(t, first.Close())
		tpm.With(t, func(conn transport.TPM) {
			public := tpm2.TPMSNVPublic{NVIndex: 0x01500000, NameAlg: tpm2.TPMAlgSHA256, Attributes: tpm2.TPMANV{OwnerRead: true, OwnerWrite: true}}
			// The first of these makes room, at the end, for fewer indexes than a card needs.
			for _, public.DataSize = range []uint16{8, 2048, 64, 1} {
				for once := public.DataSize == 8; ; {
					_, err := tpm2.NVDefineSpace{AuthHandle: tpm2.TPMRHOwner, PublicInfo: tpm2.New2B(public)}.Execute(conn)
					if public.NVIndex++; err != nil || once {
						break
					}
				}
			}
			_, err := tpm2.NVUndefineSpace{AuthHandle: tpm2.TPMRHOwner, NVIndex: tpm2.NamedHandle{Handle: 0x01500000}}.Execute(conn)
			succeed(t, err)
		})
		before := tpm.Stored(t)
		_, err := tpmbackend.Create(tpmbackend.Config{Open: tpm.Open}, cardSpec())
		fail(t, err, tpmbackend.ErrNVFull)
		if after := tpm.Stored(t); !slices.Equal(before, after) {
			t.Errorf("the TPM held %x, and now holds %x", before, after)
		}
		first.signs(first.key, first.login(userPIN, pinValue))
	})
}

func TestTPMWithoutPolicyTicket(t *testing.T) {
	tpm := tpmtest.Swtpm(t)
	config := tpmbackend.Config{Open: tpm.Through(tpmtest.Refusing(tpm2.TPMCCPolicyTicket, tpm2.TPMRCCommandCode))}
	c := createCard(t, tpm, config, cardSpec())
	login := c.login(userPIN, pinValue)
	for range 3 {
		c.signs(c.key, login)
	}
	login.Close()
	c.refusesToSign(c.key, login, iso7816.ErrNotVerified)
	c.hasTries(userPIN, 3)
}

func TestTPMWithoutPolicyNvWrittenIsRefused(t *testing.T) {
	tpm := tpmtest.Swtpm(t)
	_, err := tpmbackend.Create(tpmbackend.Config{Open: tpm.Through(tpmtest.Refusing(tpm2.TPMCCPolicyNvWritten, tpm2.TPMRCCommandCode))}, cardSpec())
	fail(t, err, iso7816.ErrUnsupported)
	holdsNothing(t, tpm)
}

func TestChipThatDoesNotCountOrBlockIsRefused(t *testing.T) {
	for name, filter := range map[string]tpmtest.Filter{
		"does not count": func(code tpm2.TPMCC, command []byte, tpm transport.TPM) ([]byte, error) {
			if code == tpm2.TPMCCPolicySecret && tpm2.TPMHT(command[tpmcmd.HeaderSize]) == tpm2.TPMHTNVIndex {
				return tpmtest.Refusal(tpm2.TPMRCBadAuth), nil
			}
			return tpm.Send(command)
		},
		"does not block": func(_ tpm2.TPMCC, command []byte, tpm transport.TPM) ([]byte, error) {
			response, err := tpm.Send(command)
			if code, _ := tpmcmd.Code(response); tpm2.TPMRC(code) == tpm2.TPMRCAuthUnavailable {
				return tpmtest.Refusal(tpm2.TPMRCBadAuth), nil
			}
			return response, err
		},
	} {
		t.Run(name, func(t *testing.T) {
			tpm := tpmtest.Swtpm(t)
			_, err := tpmbackend.Create(tpmbackend.Config{Open: tpm.Through(filter)}, cardSpec())
			fail(t, err, tpmbackend.ErrNoPINIndex)
			holdsNothing(t, tpm)
		})
	}
}

// withoutPINFail refuses the index type as a TPM before revision 1.38 does.
func withoutPINFail(code tpm2.TPMCC, command []byte, tpm transport.TPM) ([]byte, error) {
	const attributesFromEnd = 4 + 2 + 64 + 2
	if code == tpm2.TPMCCNVDefineSpace && binary.BigEndian.Uint32(command[len(command)-attributesFromEnd:])&0x80 != 0 {
		return tpmtest.Refusal(tpm2.TPMRCReservedBits), nil
	}
	return tpm.Send(command)
}

func TestOldTPMWorksOnlyUnderTheLockout(t *testing.T) {
	tpmtest.Each(t, func(t *testing.T, tpm *tpmtest.TPM) {
		config, spec := tpmbackend.Config{Open: tpm.Through(withoutPINFail)}, cardSpec()
		_, err := tpmbackend.Create(config, spec)
		fail(t, err, tpmbackend.ErrNoPINIndex)
		holdsNothing(t, tpm)

		spec.Retries = tpmbackend.RetriesLockout
		setLockout(t, tpm, 5, 0)
		if _, err := tpmbackend.Create(config, spec); err == nil {
			t.Fatal("made a card whose guesses nothing limits")
		}
		setLockout(t, tpm, 5, 1000)
		c := createCard(t, tpm, config, spec)
		c.block(userPIN, 3)
		c.isBlocked(userPIN, pinValue)
		succeed(t, c.UnblockPIN(userPIN, c.login(thePUK, pukValue), nextValue))
		c.signs(c.key, c.login(userPIN, nextValue))

		// Our count can be wiped, and the TPM's cannot.
		c.guessesWrong(userPIN, 2)
		c.reopen(config)
		c.guessesWrong(userPIN, 2)
		_, err = c.Verify(userPIN, nextValue)
		fail(t, err, tpmbackend.ErrLockout)
		c.hasTries(userPIN, 2)
	})
}

func setLockout(t *testing.T, tpm *tpmtest.TPM, tries, recoverySeconds uint32) {
	tpm.With(t, func(conn transport.TPM) {
		parameters, err := binary.Append(nil, binary.BigEndian, []uint32{tries, recoverySeconds, 1000})
		succeed(t, err)
		_, err = tpmcmd.Command{
			Code: tpm2.TPMCCDictionaryAttackParameters, Handles: []tpm2.NamedHandle{{Handle: tpm2.TPMRHLockout}},
			Sessions: []tpm2.Session{tpm2.PasswordAuth(nil)}, Parameters: parameters,
		}.Execute(conn)
		succeed(t, err)
	})
}

func TestCardsShareATPM(t *testing.T) {
	tpm := tpmtest.Swtpm(t)
	config := tpmbackend.Config{Open: tpm.Open}
	first := newCard(t, tpm)
	first.block(userPIN, 3)
	succeed(t, first.Close())
	second := newCard(t, tpm)
	if _, err := second.Sign(first.key, second.login(userPIN, pinValue), digest[:]); err == nil {
		t.Error("one card's login used the other's key")
	}
	succeed(t, second.Close())

	succeed(t, tpmbackend.Destroy(config, first.State()))
	succeed(t, tpmbackend.Destroy(config, first.State()))
	second.signs(second.key, second.login(userPIN, pinValue))
	succeed(t, second.Close())
	fail(t, first.Check(), tpmbackend.ErrIndexGone)
	succeed(t, first.Close())

	left, err := tpmbackend.Indexes(config)
	if err != nil || len(left) != 3 {
		t.Fatalf("the indexes are %x (%v), want the second card's three", left, err)
	}
	for _, handle := range left {
		succeed(t, tpmbackend.FreeIndex(config, handle))
	}
	if tpmbackend.FreeIndex(config, left[0]) == nil {
		t.Error("freed an index twice")
	}
}

func TestClearedTPMIsToldFromAnother(t *testing.T) {
	tpm, other := tpmtest.Swtpm(t), tpmtest.Swtpm(t)
	c := newCard(t, tpm)
	succeed(t, c.Check())

	c.reopen(tpmbackend.Config{Open: other.Open})
	fail(t, c.Check(), tpmbackend.ErrOtherTPM)
	fail(t, c.Abandon(), tpmbackend.ErrOtherTPM)

	tpm.Clear(t)
	c.reopen(tpmbackend.Config{Open: tpm.Open})
	fail(t, c.Check(), tpmbackend.ErrCleared)
	succeed(t, c.Abandon())
}
