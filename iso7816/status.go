package iso7816

import (
	"errors"

	"vcard/apdu"
)

// statusOf is the one place where an error becomes a status word. Whatever it does not know is a fault,
// so that a failing device never reads as a wrong PIN.
func statusOf(err error) apdu.Status {
	if err == nil {
		return apdu.OK
	}
	if status, ok := errors.AsType[apdu.Status](err); ok {
		return status
	}
	if wrong, ok := errors.AsType[*WrongPINError](err); ok {
		return apdu.TriesLeft(wrong.TriesLeft)
	}
	switch {
	case errors.Is(err, ErrBlocked):
		return apdu.Blocked
	case errors.Is(err, ErrNotVerified):
		return apdu.NotVerified
	case errors.Is(err, ErrNoSuchPIN):
		return apdu.ReferenceNotFound
	case errors.Is(err, ErrBadData):
		return apdu.WrongData
	case errors.Is(err, ErrUnsupported):
		return apdu.FunctionUnsupported
	case errors.Is(err, ErrRefused):
		return apdu.ConditionsNotMet
	case errors.Is(err, ErrFull):
		return apdu.MemoryFull
	}
	return apdu.Fault
}
