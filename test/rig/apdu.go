package rig

import (
	"bufio"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strings"
	"sync"
)

// Connection is an application's shared connection to the card through pcscd, by way of scriptor.
type Connection struct {
	rig      *Rig
	commands io.WriteCloser
	answers  *bufio.Reader
	errors   transcript
	// Close leaves the card as it is. The end of the test also calls it.
	Close func()
}

// Connect opens a connection for raw APDUs.
func (r *Rig) Connect() *Connection {
	r.t.Helper()
	c := &Connection{rig: r}
	cmd := r.Command("scriptor", "-u", "-r", r.Reader())
	r.check(c.start(cmd))
	c.Close = sync.OnceFunc(func() {
		_ = c.commands.Close()
		_ = cmd.Wait()
	})
	r.t.Cleanup(c.Close)
	if _, err := c.answers.ReadString('\n'); err != nil {
		c.Close()
		r.t.Fatalf("cannot connect to the card: %s", c.errors.String())
	}
	return c
}

func (c *Connection) start(cmd *exec.Cmd) (err error) {
	if c.commands, err = cmd.StdinPipe(); err != nil {
		return err
	}
	answers, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	c.answers, cmd.Stderr = bufio.NewReader(answers), &c.errors
	return cmd.Start()
}

// Transmit returns the response to a command, with its status word.
func (c *Connection) Transmit(command []byte) []byte {
	c.rig.t.Helper()
	response, err := c.TryTransmit(command)
	c.rig.check(err)
	return response
}

// Send is Transmit in hex. It takes spaces, and returns upper case without any.
func (c *Connection) Send(command string) string {
	c.rig.t.Helper()
	raw, err := hex.DecodeString(strings.ReplaceAll(command, " ", ""))
	c.rig.check(err)
	return fmt.Sprintf("%X", c.Transmit(raw))
}

// Exchange is Send for a command whose status word must be one of those allowed.
func (c *Connection) Exchange(command string, allowed ...string) (data, status string) {
	c.rig.t.Helper()
	response := c.Send(command)
	data, status = response[:len(response)-4], response[len(response)-4:]
	if !slices.Contains(allowed, status) {
		c.rig.t.Fatalf("%s: got %s, want one of %v", command, status, allowed)
	}
	return data, status
}

// TryTransmit returns PC/SC's failure, such as a card that was taken out. The connection ends with it.
func (c *Connection) TryTransmit(command []byte) ([]byte, error) {
	// scriptor writes "< ", the bytes over as many lines as they take, and " : " with their meaning.
	answer, err := c.exchange(fmt.Sprintf("% X", command), " : ")
	if err != nil {
		return nil, err
	}
	bytes, _, _ := strings.Cut(answer, " : ")
	return hex.DecodeString(strings.Join(strings.Fields(bytes), ""))
}

// Reset resets the card, and returns its ATR.
func (c *Connection) Reset() []byte {
	c.rig.t.Helper()
	answer, err := c.exchange("reset", ": ")
	c.rig.check(err)
	atr, err := hex.DecodeString(strings.Join(strings.Fields(strings.TrimPrefix(answer, "OK: ")), ""))
	if err != nil {
		c.rig.t.Fatalf("reset: %s", answer)
	}
	return atr
}

// exchange returns scriptor's answer to a line, up to the end of the line that has the mark.
func (c *Connection) exchange(request, mark string) (string, error) {
	_, err := fmt.Fprintln(c.commands, request)
	for answer := ""; err == nil; {
		var line string
		line, err = c.answers.ReadString('\n')
		if strings.HasPrefix(line, "> ") {
			continue
		}
		if answer += strings.TrimPrefix(line, "< "); strings.Contains(line, mark) {
			return answer, nil
		}
	}
	c.Close()
	return "", errors.New("scriptor: " + strings.TrimSpace(c.errors.String()))
}
