package issuerdb

import (
	"context"
	"database/sql"
	"errors"
	"time"
)

// Nonce is a challenge that the RA has authenticated. Only those that were answered are stored,
// so asking for one costs the database nothing.
type Nonce struct {
	ID        []byte
	ExpiresAt time.Time
}

// ErrSpent means that a nonce has been answered before.
var ErrSpent = errors.New("the nonce has been used")

// Spend uses up a nonce.
func (db *DB) Spend(ctx context.Context, nonce Nonce) error { return spend(ctx, db.writers, nonce) }

func spend(ctx context.Context, s session, nonce Nonce) error {
	return change(ctx, s, ErrSpent, `INSERT INTO spent_nonces VALUES ($1, $2) ON CONFLICT DO NOTHING`, nonce.ExpiresAt.UnixMilli(), nonce.ID)
}

// ForgetNonces drops those that expired before a time.
func (db *DB) ForgetNonces(ctx context.Context, before time.Time) error {
	_, err := db.writers.ExecContext(ctx, `DELETE FROM spent_nonces WHERE expires_at < $1`, before.UnixMilli())
	return err
}

// Renew spends a nonce and notes that an active card is given a licence, or returns ErrRevoked. Called before
// the licence is sent, it ensures that none is granted once Revoke has returned, and that Revoke knows of the last.
func (db *DB) Renew(ctx context.Context, serial string, nonce Nonce, now, until time.Time) error {
	return db.transact(ctx, func(tx *sql.Tx) error {
		if err := spend(ctx, tx, nonce); err != nil {
			return err
		}
		return change(ctx, tx, ErrRevoked, `
			UPDATE cards SET renewed_at = $2, licensed_until = CASE WHEN licensed_until > $3 THEN licensed_until ELSE $3 END
			WHERE serial = $1 AND status = 'active'`, serial, now.UnixMilli(), until.UnixMilli())
	})
}
