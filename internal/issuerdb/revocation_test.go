package issuerdb_test

import (
	"testing"
	"time"

	"vcard/internal/issuerdb"
	"vcard/internal/issuerdb/dbtest"
)

// An operator knows a holder by the serial that was listed, which the holder can replace until the first renewal.
func TestRevokingAReplacedCardEndsItsInvitation(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		db, ctx := dbtest.Open(t, location), t.Context()
		revokeAgain := func(card issuerdb.Card) {
			t.Helper()
			_, err := db.Revoke(ctx, by, card.Serial, issuerdb.ReasonAffiliation)
			expect(t, err, issuerdb.ErrRevoked)
		}

		abandoned := unconfirmed(t, db, invite(t, db))
		expect(t, db.RevokeAbandoned(ctx, by, start.Add(time.Second)), nil)
		revokeAgain(abandoned)
		expect(t, db.Enrol(ctx, by, newCard(abandoned.Invitation), nil), issuerdb.ErrCancelled)

		listed := unconfirmed(t, db, invite(t, db))
		next := unconfirmed(t, db, listed.Invitation)
		revokeAgain(listed)
		expect(t, db.Confirm(ctx, by, next), issuerdb.ErrRevoked)

		listed = unconfirmed(t, db, invite(t, db))
		next = unconfirmed(t, db, listed.Invitation)
		expect(t, db.Confirm(ctx, by, next), nil)
		revokeAgain(listed)
		expectStatus(t, db, next, issuerdb.Active)
		if successor, err := db.ActiveCard(ctx, listed.Invitation); successor.Serial != next.Serial {
			t.Errorf("the card that replaced it is %q (%v)", successor.Serial, err)
		}
	})
}

func TestCertificateThatComesAfterRevocationIsListed(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		db, ctx := dbtest.Open(t, location), t.Context()
		card := newCard(invite(t, db))
		late := request(card.Serial)
		expect(t, db.Enrol(ctx, by, card, []issuerdb.Certificate{late}), nil)
		expect(t, db.Answer(ctx, by, []issuerdb.Certificate{answered(late)}), issuerdb.ErrUnconfirmed)
		expect(t, db.Confirm(ctx, by, card), nil)
		_, err := db.Revoke(ctx, by, card.Serial, issuerdb.ReasonCompromise)
		expect(t, err, nil)

		expect(t, db.Answer(ctx, by, []issuerdb.Certificate{answered(late)}), nil)
		if list, err := db.NextRevocationList(ctx, start); len(list.Entries) != 1 || list.Entries[0].ReasonCode != 1 {
			t.Errorf("got the list %+v, %v", list, err)
		}
	})
}
