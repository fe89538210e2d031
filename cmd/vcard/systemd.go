package main

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"time"

	"vcard/internal/card"
	"vcard/internal/serve"
)

func init() { extend(extension{background: notifyReady}) }

// serveCommand is how this user puts a new card in the reader: by the installed unit, where that would serve it.
func (a *app) serveCommand() string {
	program, err := os.Executable()
	if err != nil || a.dir+a.tpm+a.ui.Getenv("VCARD_DIR")+a.ui.Getenv("VCARD_TPM") != "" {
		return "vcard serve"
	}
	units, _ := filepath.Glob(filepath.Join(filepath.Dir(program), "../*/systemd/user/vcard.service"))
	if _, err := os.Stat("/run/systemd/system"); err != nil || units == nil {
		return "vcard serve"
	}
	return "systemctl --user enable --now vcard"
}

// notifyReady lets `systemctl start` return once the reader has had its chance to take the card.
func notifyReady(ctx context.Context, a *app, c *card.Card) {
	address := a.ui.Getenv("NOTIFY_SOCKET")
	if address == "" {
		return
	}
	// The card is opened a moment before the control socket is.
	for ctx.Err() == nil {
		if state, err := serve.Ask(ctx, c.Dir(), serve.Refresh); err != nil || state != serve.NotServed {
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	conn, err := net.Dial("unixgram", address)
	if err == nil {
		_, err = conn.Write([]byte("READY=1"))
		_ = conn.Close()
	}
	if err != nil {
		a.ui.Warnf("cannot tell systemd that the card is ready: %v", err)
	}
}
