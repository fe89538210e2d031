package iso7816

import (
	"bytes"
	"fmt"
	"slices"

	"vcard/apdu"
)

// P1 of VERIFY.
const (
	verifyCheck  = 0x00
	verifyLogout = 0xFF
)

// The bits in P1 of RESET RETRY COUNTER, each of which leaves a PIN block out.
const (
	withoutNewPIN = 0x01
	withoutPUK    = 0x02
)

func (s *Session) pin(reference byte) (*PIN, error) {
	if pin := s.config.Image.PIN(reference); pin != nil {
		return pin, nil
	}
	return nil, fmt.Errorf("%w (%02X)", ErrNoSuchPIN, reference)
}

// pinValues are the PINs in one command.
type pinValues [][]byte

func (v pinValues) wipe() {
	for _, value := range v {
		clear(value)
	}
}

// decodePINs reads one block for each of the PINs. It refuses what could never be that PIN, before any try is spent.
func (s *Session) decodePINs(data []byte, pins ...*PIN) (pinValues, error) {
	format := s.config.Dialect.PINFormat
	if len(data) != len(pins)*format.Length {
		return nil, apdu.WrongLength
	}
	var values pinValues
	for i, pin := range pins {
		value, ok := format.Decode(data[i*format.Length : (i+1)*format.Length])
		values = append(values, value)
		if !ok || !pin.Admits(value) {
			values.wipe()
			return nil, fmt.Errorf("%w: not in the form of PIN %02X", apdu.WrongData, pin.Reference)
		}
	}
	return values, nil
}

// Admits reports whether a value has the length and characters of this PIN.
// No PIN may have a zero byte, since a TPM ignores trailing ones.
func (p *PIN) Admits(value []byte) bool {
	if len(value) < p.MinLength || len(value) > p.MaxLength || bytes.IndexByte(value, 0) >= 0 {
		return false
	}
	return !p.DigitsOnly || !slices.ContainsFunc(value, func(b byte) bool { return b < '0' || b > '9' })
}

func (s *Session) verify(command apdu.Command) ([]byte, error) {
	if command.P1 != verifyCheck && command.P1 != verifyLogout {
		return nil, apdu.WrongParameters
	}
	pin, err := s.pin(command.P2)
	switch {
	case err != nil:
		return nil, err
	case command.P1 == verifyLogout && len(command.Data) > 0:
		return nil, apdu.WrongLength
	case command.P1 == verifyLogout:
		s.Logout(pin.Reference)
		return nil, nil
	case len(command.Data) == 0:
		return nil, s.pinStatus(pin)
	}

	s.Logout(pin.Reference)
	values, err := s.decodePINs(command.Data, pin)
	if err != nil {
		return nil, err
	}
	defer values.wipe()
	return nil, s.logIn(pin, values[0])
}

func (s *Session) logIn(pin *PIN, value []byte) error {
	s.Logout(pin.Reference)
	login, err := s.config.Backend.Verify(pin.Reference, value)
	if err != nil {
		return err
	}
	s.logins[pin.Reference], s.used[pin.Reference] = login, false
	return nil
}

func (s *Session) pinStatus(pin *PIN) error {
	if s.login(pin.Reference) != nil {
		return nil
	}
	tries, err := s.config.Backend.TriesLeft(pin.Reference)
	if err != nil {
		return err
	}
	if tries == 0 {
		return apdu.Blocked
	}
	return apdu.TriesLeft(tries)
}

func (s *Session) changePIN(command apdu.Command) ([]byte, error) {
	// P1 01, the new PIN alone, cannot work: the Backend changes a PIN only when shown the current one.
	if command.P1 != 0 {
		return nil, apdu.WrongParameters
	}
	pin, err := s.pin(command.P2)
	if err != nil {
		return nil, err
	}
	values, err := s.decodePINs(command.Data, pin, pin)
	if err != nil {
		return nil, err
	}
	defer values.wipe()
	s.Logout(pin.Reference)
	return nil, s.config.Backend.ChangePIN(pin.Reference, values[0], values[1])
}

func (s *Session) unblockPIN(command apdu.Command) ([]byte, error) {
	if command.P1&^(withoutPUK|withoutNewPIN) != 0 {
		return nil, apdu.WrongParameters
	}
	pin, err := s.pin(command.P2)
	if err != nil {
		return nil, err
	}
	puk := s.puk()
	if puk == nil || puk == pin {
		return nil, fmt.Errorf("%w: nothing unblocks PIN %02X", apdu.ConditionsNotMet, pin.Reference)
	}
	hasPUK, hasNewPIN := command.P1&withoutPUK == 0, command.P1&withoutNewPIN == 0
	var sent []*PIN
	if hasPUK {
		sent = append(sent, puk)
	}
	if hasNewPIN {
		sent = append(sent, pin)
	}
	values, err := s.decodePINs(command.Data, sent...)
	if err != nil {
		return nil, err
	}
	defer values.wipe()

	// One showing of the PUK is good for one unblocking: left open, it would let the next program set any PIN.
	defer s.Logout(puk.Reference)
	if hasPUK {
		if err := s.logIn(puk, values[0]); err != nil {
			return nil, err
		}
	}
	login, err := s.authorise(AfterPIN(puk.Reference))
	if err != nil {
		return nil, err
	}
	var next []byte
	if hasNewPIN {
		next = values[len(values)-1]
	}
	s.Logout(pin.Reference)
	return nil, s.config.Backend.UnblockPIN(pin.Reference, login, next)
}

func (s *Session) puk() *PIN {
	pins := s.config.Image.PINs
	if i := slices.IndexFunc(pins, func(pin PIN) bool { return pin.Role == RolePUK }); i >= 0 {
		return &pins[i]
	}
	return nil
}
