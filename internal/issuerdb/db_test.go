package issuerdb_test

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"vcard/internal/issuerdb"
	"vcard/internal/issuerdb/dbtest"
)

func TestMain(m *testing.M) {
	defer dbtest.Stop()
	m.Run()
}

var (
	start = time.Date(2030, 5, 17, 12, 0, 0, 0, time.UTC)
	by    = issuerdb.Origin{Actor: "test", Time: start}
)

func after(d time.Duration) issuerdb.Origin {
	return issuerdb.Origin{Actor: "test", Time: start.Add(d)}
}

func expect(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

// together runs work n times at once, and returns the errors by position.
func together(n int, work func(i int) error) []error {
	errs := make([]error, n)
	var group sync.WaitGroup
	for i := range n {
		group.Go(func() { errs[i] = work(i) })
	}
	group.Wait()
	return errs
}

func successes(errs []error) (count int) {
	for _, err := range errs {
		if err == nil {
			count++
		}
	}
	return count
}

func invite(t *testing.T, db *issuerdb.DB) string {
	t.Helper()
	id, err := db.AddInvitation(t.Context(), by, []byte(rand.Text()), issuerdb.Invitation{
		Holder: "Ada TEST", Details: map[string][]byte{"photo": {0xff, 0}}, Terms: issuerdb.Terms{Licence: time.Hour}, ExpiresAt: start.Add(time.Hour),
	})
	expect(t, err, nil)
	return id
}

func request(card string) issuerdb.Certificate {
	return issuerdb.Certificate{
		ID: rand.Text(), Card: card, Purpose: "auth", Request: []byte("request"), NotBefore: start, NotAfter: start.AddDate(1, 0, 0),
	}
}

func answered(c issuerdb.Certificate) issuerdb.Certificate {
	c.Serial, c.Chain = hex.EncodeToString([]byte(rand.Text())), []byte("chain")
	return c
}

func newCard(invitation string) issuerdb.Card {
	return issuerdb.Card{Serial: rand.Text(), Invitation: invitation, Profile: "pkcs15", EKHash: []byte{1}, Attestation: []byte{2}}
}

func unconfirmed(t *testing.T, db *issuerdb.DB, invitation string) issuerdb.Card {
	t.Helper()
	card := newCard(invitation)
	expect(t, db.Enrol(t.Context(), by, card, []issuerdb.Certificate{answered(request(card.Serial))}), nil)
	return card
}

func active(t *testing.T, db *issuerdb.DB) issuerdb.Card {
	t.Helper()
	card := unconfirmed(t, db, invite(t, db))
	expect(t, db.Confirm(t.Context(), by, card), nil)
	return card
}

func expectStatus(t *testing.T, db *issuerdb.DB, card issuerdb.Card, want issuerdb.Status) {
	t.Helper()
	got, err := db.Card(t.Context(), card.Serial)
	if err != nil || got.Status != want {
		t.Fatalf("the card is %q (%v), want %q", got.Status, err, want)
	}
}

func TestReplicasMigrateTogether(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		expect(t, errors.Join(together(6, func(int) error {
			db, err := issuerdb.Open(t.Context(), location)
			if err != nil {
				return err
			}
			return db.Close()
		})...), nil)
		if rows, err := dbtest.Open(t, location).Number(`SELECT COUNT(*) FROM issuer`); rows != 1 {
			t.Fatalf("the first migration ran %d times (%v)", rows, err)
		}
	})
}

func TestLaterMigration(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		db := dbtest.Open(t, location)
		card := active(t, db)
		const step = `ALTER TABLE cards ADD COLUMN extra {bytes}`

		if err := db.MigrateWith(t.Context(), step, `NOT SQL`); err == nil {
			t.Fatal("a broken migration passed")
		}
		expect(t, db.Check(t.Context()), nil)

		// This would fail if the failed migration had left its first step behind.
		expect(t, db.MigrateWith(t.Context(), step), nil)
		expectStatus(t, db, card, issuerdb.Active)
		expect(t, db.Check(t.Context()), issuerdb.ErrNewerSchema)
		_, err := issuerdb.Open(t.Context(), location)
		expect(t, err, issuerdb.ErrNewerSchema)
	})
}

func TestOneIssuerPerDatabase(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		db := dbtest.Open(t, location)
		expect(t, db.Claim(t.Context(), "first"), nil)
		expect(t, db.Claim(t.Context(), "second"), issuerdb.ErrOtherIssuer)
		expect(t, db.Claim(t.Context(), "first"), nil)
	})
}

func TestLocations(t *testing.T) {
	odd := filepath.Join(t.TempDir(), "a b?c#d%e.db")
	_, err := issuerdb.Open(t.Context(), odd)
	expect(t, err, os.ErrNotExist)
	expect(t, issuerdb.CreateFile(odd), nil)
	invite(t, dbtest.Open(t, odd))
	files, _ := os.ReadDir(filepath.Dir(odd))
	for _, file := range files {
		if info, _ := file.Info(); info.Mode().Perm() != 0o600 || !strings.HasPrefix(file.Name(), filepath.Base(odd)) {
			t.Errorf("found %s with mode %v", file.Name(), info.Mode())
		}
	}
	for _, url := range []string{"mysql://user:secret@/x", "postgres://user:secret@:port/x"} {
		if _, err := issuerdb.Open(t.Context(), url); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: got error %v", url, err)
		}
	}
}

func TestRefusalsAreBounded(t *testing.T) {
	t.Parallel()
	db := dbtest.Open(t, dbtest.SQLite(t))
	for range issuerdb.MaxRefusals + 1 {
		expect(t, db.RecordRefusal(t.Context(), by, "card", ""), nil)
	}
	expect(t, db.RecordRefusal(t.Context(), by, "another card", ""), nil)
	if rows, err := db.Number(`SELECT COUNT(*) FROM audit`); rows != issuerdb.MaxRefusals+1 {
		t.Errorf("the log has %d entries (%v)", rows, err)
	}
}

func TestApprovalsAreBounded(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		db := dbtest.Open(t, location)
		errs := together(issuerdb.MaxApprovals+2, func(int) error {
			return db.Approve(t.Context(), by, issuerdb.Approval{PCRs: []int{7}, Digest: []byte(rand.Text())})
		})
		expect(t, errors.Join(errs...), issuerdb.ErrTooManyApprovals)
		if platforms, err := db.Platforms(t.Context()); len(platforms.Approvals) != issuerdb.MaxApprovals {
			t.Errorf("%d approvals are in force (%v)", len(platforms.Approvals), err)
		}
	})
}

func TestAuditLog(t *testing.T) {
	dbtest.Each(t, func(t *testing.T, location string) {
		db := dbtest.Open(t, location)
		card := active(t, db)
		expect(t, db.RecordRefusal(t.Context(), after(time.Minute), card.Serial, "'); DROP TABLE audit;\x00\xff"+strings.Repeat("é", 900)), nil)
		_, err := db.Revoke(t.Context(), after(time.Hour), card.Serial, issuerdb.ReasonCompromise)
		expect(t, err, nil)

		actions := func(subject string, since time.Time) string {
			var list []string
			expect(t, db.Events(t.Context(), subject, since, func(e issuerdb.Event) error {
				list = append(list, e.Action)
				if e.Action == "refused" && (!strings.HasPrefix(e.Detail, "'); DROP TABLE audit;\uFFFD\uFFFDé") || len(e.Detail) > 1010) {
					t.Errorf("the detail became %q", e.Detail)
				}
				return nil
			}), nil)
			return strings.Join(list, " ")
		}
		for got, want := range map[string]string{
			actions("", time.Time{}):          "invited attested enrolled refused revoked",
			actions(card.Serial, time.Time{}): "attested enrolled refused revoked",
			actions("", start.Add(time.Hour)): "revoked",
		} {
			if got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		}
	})
}
