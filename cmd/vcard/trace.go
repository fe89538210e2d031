package main

import "vcard/iso7816"

func (a *app) traceTPM(command string, err error) {
	if err != nil {
		a.ui.Notef("trace:   tpm %s: %v", command, err)
		return
	}
	a.ui.Notef("trace:   tpm %s", command)
}

func (a *app) traceAPDU(event iso7816.Event) {
	if event.Cause != nil {
		a.ui.Notef("trace: % X %s: %v (%v)", event.Header, event.Name, event.Status, event.Cause)
		return
	}
	a.ui.Notef("trace: % X %s: %v", event.Header, event.Name, event.Status)
}
