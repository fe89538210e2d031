package policy_test

import (
	"bytes"
	"testing"

	"vcard/tpmbackend/policy"
)

func FuzzCounter(f *testing.F) {
	f.Add(policy.Counter{Failures: 1, Limit: 3}.Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		if counter, err := policy.ParseCounter(data); err == nil && !bytes.Equal(counter.Bytes(), data) {
			t.Errorf("read as %+v", counter)
		}
	})
}
