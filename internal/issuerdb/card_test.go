package issuerdb_test

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"testing"
	"time"

	"vcard/internal/issuerdb"
	"vcard/internal/issuerdb/dbtest"
)

func TestInvitationIsStoredHashed(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		db := dbtest.Open(t, location)
		token := []byte("a random token")
		photo := []byte{0xff, 0xd8, 0}
		_, err := db.AddInvitation(t.Context(), by, token, issuerdb.Invitation{Holder: "O'Brien TEST", Details: map[string][]byte{"photo": photo}})
		expect(t, err, nil)

		found, err := db.InvitationByToken(t.Context(), token)
		if err != nil || found.Holder != "O'Brien TEST" || !bytes.Equal(found.Details["photo"], photo) {
			t.Fatalf("got %+v, %v", found, err)
		}
		hash := sha256.Sum256(token)
		if rows, err := db.Number(`SELECT COUNT(*) FROM invitations WHERE token_hash = $1`, hash[:]); rows != 1 {
			t.Fatalf("no row has the token's hash (%v)", err)
		}
		_, err = db.InvitationByToken(t.Context(), hash[:])
		expect(t, err, issuerdb.ErrNotFound)
	})
}

func TestInterruptedEnrolmentIsSuperseded(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		db, ctx := dbtest.Open(t, location), t.Context()
		invitation := invite(t, db)
		first := unconfirmed(t, db, invitation)
		expect(t, renew(t, db, first, start), issuerdb.ErrRevoked)
		elsewhere := newCard(invitation)
		elsewhere.EKHash = []byte("another TPM")
		expect(t, db.Enrol(ctx, by, elsewhere, nil), issuerdb.ErrUsed)
		second := unconfirmed(t, db, invitation)

		expect(t, db.Confirm(ctx, by, first), issuerdb.ErrRevoked)
		expect(t, db.Confirm(ctx, by, second), nil)
		expect(t, db.Confirm(ctx, by, second), nil)
		expect(t, db.Enrol(ctx, by, newCard(invitation), nil), issuerdb.ErrUsed)
		expect(t, db.CancelInvitation(ctx, by, invitation), issuerdb.ErrUsed)
		expectStatus(t, db, second, issuerdb.Active)

		if used, err := db.Invitation(ctx, invitation); err != nil || used.Details != nil {
			t.Errorf("a used invitation keeps the details %v (%v)", used.Details, err)
		}
		if list, err := db.NextRevocationList(ctx, start); len(list.Entries) != 1 || list.Entries[0].ReasonCode != 4 {
			t.Errorf("got the list %+v, %v", list, err)
		}
	})
}

func TestFailedEnrolmentChangesNothing(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		db := dbtest.Open(t, location)
		invitation := invite(t, db)
		first := unconfirmed(t, db, invitation)
		second, twice := newCard(invitation), request("")
		expect(t, db.Enrol(t.Context(), by, second, []issuerdb.Certificate{twice, twice}), issuerdb.ErrDuplicate)
		expect(t, db.Enrol(t.Context(), by, first, nil), issuerdb.ErrDuplicate)

		_, err := db.Card(t.Context(), second.Serial)
		expect(t, err, issuerdb.ErrNotFound)
		expectStatus(t, db, first, issuerdb.Unconfirmed)
	})
}

func TestInvitationEnds(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		db, ctx := dbtest.Open(t, location), t.Context()
		expect(t, db.Enrol(ctx, after(time.Hour), newCard(invite(t, db)), nil), issuerdb.ErrExpired)

		cancelled := invite(t, db)
		card := unconfirmed(t, db, cancelled)
		expect(t, db.CancelInvitation(ctx, by, cancelled), nil)
		expect(t, db.Confirm(ctx, by, card), issuerdb.ErrRevoked)
		expect(t, db.Enrol(ctx, by, newCard(cancelled), nil), issuerdb.ErrCancelled)

		revoked := invite(t, db)
		_, err := db.Revoke(ctx, by, unconfirmed(t, db, revoked).Serial, issuerdb.ReasonUnspecified)
		expect(t, err, nil)
		expect(t, db.Enrol(ctx, by, newCard(revoked), nil), issuerdb.ErrCancelled)

		repeated := invite(t, db)
		for range issuerdb.MaxCardsPerInvitation {
			card = unconfirmed(t, db, repeated)
		}
		expect(t, db.Enrol(ctx, by, newCard(repeated), nil), issuerdb.ErrExhausted)
		expect(t, db.Confirm(ctx, by, card), nil)
	})
}

func TestReplicasRaceForOneInvitation(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		replicas := []*issuerdb.DB{dbtest.Open(t, location), dbtest.Open(t, location)}
		for range 10 {
			invitation := invite(t, replicas[0])
			errs := together(6, func(i int) error {
				card := newCard(invitation)
				if err := replicas[i%2].Enrol(t.Context(), by, card, nil); err != nil {
					return err
				}
				return replicas[(i+1)%2].Confirm(t.Context(), by, card)
			})
			for _, err := range errs {
				if err != nil && !errors.Is(err, issuerdb.ErrUsed) && !errors.Is(err, issuerdb.ErrRevoked) {
					t.Errorf("a loser got %v", err)
				}
			}
			live, err := replicas[1].Number(`SELECT COUNT(*) FROM cards WHERE invitation = $1 AND status <> 'revoked'`, invitation)
			if successes(errs) != 1 || live != 1 {
				t.Fatalf("%d enrolments succeeded and %d cards are live (%v)", successes(errs), live, err)
			}
		}
	})
}

func renew(t *testing.T, db *issuerdb.DB, card issuerdb.Card, until time.Time) error {
	return db.Renew(t.Context(), card.Serial, issuerdb.Nonce{ID: []byte(rand.Text()), ExpiresAt: start}, start, until)
}

func TestNonceIsSpentOnce(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		replicas := []*issuerdb.DB{dbtest.Open(t, location), dbtest.Open(t, location)}
		db, ctx := replicas[0], t.Context()
		card, nonce := active(t, db), issuerdb.Nonce{ID: []byte("nonce"), ExpiresAt: start}
		errs := together(12, func(i int) error { return replicas[i%2].Renew(ctx, card.Serial, nonce, start, start) })
		if successes(errs) != 1 {
			t.Fatalf("got %v", errs)
		}
		expect(t, db.ForgetNonces(ctx, start), nil)
		expect(t, db.Spend(ctx, nonce), issuerdb.ErrSpent)
		expect(t, db.ForgetNonces(ctx, start.Add(time.Second)), nil)
		expect(t, db.Spend(ctx, nonce), nil)
	})
}

func TestRevokeStopsRenewals(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		db, ctx := dbtest.Open(t, location), t.Context()
		card, other := active(t, db), active(t, db)
		expect(t, renew(t, db, card, start.Add(2*time.Hour)), nil)
		expect(t, renew(t, db, card, start.Add(time.Hour)), nil)
		before, err := db.NextRevocationList(ctx, start)
		expect(t, err, nil)

		revoked, err := db.Revoke(ctx, by, card.Serial, issuerdb.ReasonCompromise)
		if err != nil || !revoked.LicensedUntil.Equal(start.Add(2*time.Hour)) {
			t.Fatalf("the last licence ends at %v (%v)", revoked.LicensedUntil, err)
		}
		for i, err := range together(20, func(i int) error {
			return renew(t, db, []issuerdb.Card{card, other}[i%2], start)
		}) {
			expect(t, err, []error{issuerdb.ErrRevoked, nil}[i%2])
		}
		_, err = db.Revoke(ctx, by, card.Serial, issuerdb.ReasonUnspecified)
		expect(t, err, issuerdb.ErrRevoked)
		_, err = db.Revoke(ctx, by, "unknown", issuerdb.ReasonUnspecified)
		expect(t, err, issuerdb.ErrNotFound)

		list, err := db.NextRevocationList(ctx, start)
		if len(list.Entries) != 1 || list.Number <= before.Number || list.Revision == before.Revision {
			t.Errorf("got %+v after %+v (%v)", list, before, err)
		}
		if list, err := db.NextRevocationList(ctx, start.AddDate(2, 0, 0)); len(list.Entries) != 0 || err != nil {
			t.Errorf("expired certificates are listed: %+v, %v", list, err)
		}
	})
}

func TestAbandonedCardsAreRevoked(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		db := dbtest.Open(t, location)
		abandoned, confirmed := unconfirmed(t, db, invite(t, db)), active(t, db)
		expect(t, db.RevokeAbandoned(t.Context(), by, start), nil)
		expectStatus(t, db, abandoned, issuerdb.Unconfirmed)
		expect(t, db.RevokeAbandoned(t.Context(), by, start.Add(time.Second)), nil)
		expectStatus(t, db, abandoned, issuerdb.Revoked)
		expectStatus(t, db, confirmed, issuerdb.Active)
	})
}

func TestServiceKeyLimitHoldsInARace(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		replicas := []*issuerdb.DB{dbtest.Open(t, location), dbtest.Open(t, location)}
		db, ctx := replicas[0], t.Context()
		card := active(t, db)
		errs := together(8, func(i int) error { return replicas[i%2].AddServiceKey(ctx, by, request(card.Serial), 3) })
		certificates, err := db.Certificates(ctx, card.Serial)
		if successes(errs) != 3 || len(certificates) != 4 || !errors.Is(errors.Join(errs...), issuerdb.ErrTooManyKeys) {
			t.Fatalf("got %v and %d certificates (%v)", errs, len(certificates), err)
		}
		expect(t, db.AddServiceKey(ctx, by, request(unconfirmed(t, db, invite(t, db)).Serial), 3), issuerdb.ErrUnconfirmed)
	})
}

func TestAnswersAreAllOrNone(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		db, ctx := dbtest.Open(t, location), t.Context()
		open := func(want int) {
			t.Helper()
			if requests, err := db.Requests(ctx); len(requests) != want || err != nil {
				t.Fatalf("%d requests are open, want %d (%v)", len(requests), want, err)
			}
		}
		card := newCard(invite(t, db))
		auth, sign := request(card.Serial), request(card.Serial)
		expect(t, db.Enrol(ctx, by, card, []issuerdb.Certificate{auth, sign}), nil)
		open(0)
		expect(t, db.Confirm(ctx, by, card), nil)
		open(2)

		auth, sign = answered(auth), answered(sign)
		sameSerial := sign
		sameSerial.Serial = auth.Serial
		if db.Answer(ctx, by, []issuerdb.Certificate{auth, sameSerial}) == nil {
			t.Fatal("two certificates have one serial")
		}
		open(2)
		expect(t, db.Answer(ctx, by, []issuerdb.Certificate{auth}), nil)
		open(1)
		if db.Answer(ctx, by, []issuerdb.Certificate{answered(auth)}) == nil {
			t.Fatal("a certificate was replaced, and could no longer be revoked")
		}
		_, err := db.Revoke(ctx, by, card.Serial, issuerdb.ReasonUnspecified)
		expect(t, err, nil)
		open(0)
	})
}
