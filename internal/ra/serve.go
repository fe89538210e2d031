package ra

import (
	"context"
	"crypto/tls"
	"errors"
	"log"
	"net"
	"net/http"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"vcard/internal/issuerdb"
)

const (
	maxConnections = 4096
	// maxClientConnections holds only where there is a rate limit, since behind a load balancer all clients are one.
	maxClientConnections = 256
	maxHeaderBytes       = 8 << 10

	readTimeout     = 10 * time.Second
	writeTimeout    = 30 * time.Second
	idleTimeout     = 15 * time.Second
	shutdownTimeout = 25 * time.Second

	sweepInterval = 5 * time.Minute
	// abandonedAfter is how long a new card has for its first renewal.
	abandonedAfter = 24 * time.Hour
	// replicaSkew is how far the replicas' clocks may differ before one could accept a nonce that another has forgotten.
	replicaSkew = 10 * time.Minute
)

// Serve answers HTTPS on public, and plain HTTP on monitor unless that is nil. When the context
// ends it stops listening, finishes the requests that it has begun, and returns.
func (ra *RA) Serve(ctx context.Context, public net.Listener, certificate tls.Certificate, monitor net.Listener) error {
	secure := tls.NewListener(ra.bound(public), &tls.Config{
		Certificates: []tls.Certificate{certificate},
		MinVersion:   tls.VersionTLS13,
		// A card comes back after days, and keeps no ticket.
		SessionTicketsDisabled: true,
	})
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return ra.serveHTTP(ctx, secure, ra.publicRoutes()) })
	if monitor != nil {
		group.Go(func() error { return ra.serveHTTP(ctx, monitor, ra.monitorRoutes()) })
	}
	group.Go(func() error {
		for {
			if err := ra.sweep(ctx); err != nil && ctx.Err() == nil {
				ra.Log.WithError(err).Error("tidying the database")
			}
			select {
			case <-ctx.Done():
				return nil
			case <-time.After(sweepInterval):
			}
		}
	})
	return group.Wait()
}

func (ra *RA) serveHTTP(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{
		Handler: handler, MaxHeaderBytes: maxHeaderBytes, ErrorLog: log.New(serverLog{ra}, "", 0),
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return errors.Join(err, server.Close())
	case <-ctx.Done():
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownTimeout)
	defer cancel()
	if err := server.Shutdown(ctx); err != nil {
		ra.Log.WithError(err).Warn("cutting off unfinished requests")
		return server.Close()
	}
	if err := <-failed; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// sweep revokes abandoned enrolments, and forgets old nonces and the details in expired invitations. Every replica does it.
func (ra *RA) sweep(ctx context.Context) error {
	now := ra.Now()
	return errors.Join(
		ra.DB.RevokeAbandoned(ctx, issuerdb.Origin{Actor: "issuer", Time: now}, now.Add(-abandonedAfter)),
		ra.DB.ForgetDetails(ctx, now.Add(-replicaSkew)),
		ra.DB.ForgetNonces(ctx, now.Add(-replicaSkew)))
}

// serverLog passes on what net/http has to say, except the failed handshakes with which anyone could fill a log.
type serverLog struct{ ra *RA }

func (l serverLog) Write(line []byte) (int, error) {
	if text := strings.TrimSpace(string(line)); !strings.Contains(text, "TLS handshake error") {
		l.ra.Log.Error(text)
	}
	return len(line), nil
}
