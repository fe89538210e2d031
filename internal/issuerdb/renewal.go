package issuerdb

import (
	"context"
	"time"
)

// Renew notes that an active card is given a licence, or returns ErrRevoked. Called before the licence
// leaves, it ensures that none is given once Revoke has returned, and that Revoke knows of the last one.
func (db *DB) Renew(ctx context.Context, serial string, now, until time.Time) error {
	return change(ctx, db.writers, ErrRevoked, `
		UPDATE cards SET renewed_at = $2, licensed_until = CASE WHEN licensed_until > $3 THEN licensed_until ELSE $3 END
		WHERE serial = $1 AND status = 'active'`, serial, now.UnixMilli(), until.UnixMilli())
}
