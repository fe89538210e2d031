// Vcard turns this machine's TPM 2.0 into a smart card.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"

	"vcard/internal/cli"
)

func main() { os.Exit(run()) }

// exitStatus ends the program with a status and no message.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

// usageError is a mistake in the command line itself.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

const (
	statusFailed      = 1
	statusUsage       = 2
	statusInterrupted = 130
)

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// The first signal lets a command undo its work. A second one kills.
	context.AfterFunc(ctx, stop)
	ui := cli.New(ctx, os.Stdin, os.Stdout, os.Stderr, os.LookupEnv)

	err := keepMemoryPrivate()
	if err == nil {
		err = errors.Join(execute(ctx, &app{ui: ui}, os.Args[1:]), ui.OutputErr())
	}
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		ui.Error(errors.New("interrupted"))
		return statusInterrupted
	}
	ui.Error(withRemedy(err))
	if _, ok := errors.AsType[usageError](err); ok {
		return statusUsage
	}
	return statusFailed
}

// keepMemoryPrivate rules out core dumps, and ptrace by the user's other programs: PINs and logins pass through here.
func keepMemoryPrivate() error {
	if err := unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0); err != nil {
		return fmt.Errorf("switching off core dumps: %w", err)
	}
	return nil
}
