package iso7816

import (
	"errors"
	"fmt"
	"testing"

	"vcard/apdu"
)

func TestStatusOf(t *testing.T) {
	if got := statusOf(nil); got != 0x9000 {
		t.Errorf("no error: got %v", got)
	}
	for _, c := range []struct {
		err  error
		want apdu.Status
	}{
		{&WrongPINError{TriesLeft: 2}, 0x63C2},
		{&WrongPINError{}, 0x63C0},
		{ErrBlocked, 0x6983},
		{ErrNotVerified, 0x6982},
		{ErrNoSuchPIN, 0x6A88},
		{ErrBadData, 0x6A80},
		{ErrUnsupported, 0x6A81},
		{ErrRefused, 0x6985},
		{ErrFull, 0x6A84},
		{apdu.FileNotFound, 0x6A82},
		{errors.New("the TPM has gone"), 0x6F00},
	} {
		if got := statusOf(fmt.Errorf("wrapped: %w", c.err)); got != c.want {
			t.Errorf("%v: got %v, want %v", c.err, got, c.want)
		}
	}
}
