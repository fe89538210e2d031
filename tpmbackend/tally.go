package tpmbackend

// Tally keeps each PIN's count of failures outside the TPM. It is advisory, and shown where an owner password hides the
// TPM's own count. With RetriesLockout it is the only count.
type Tally interface {
	Failures(reference byte) (int, error)
	// UpdateFailures is atomic and durable, and writes nothing if the count stays the same.
	UpdateFailures(reference byte, update func(failures int) int) error
}

type memoryTally map[byte]int

func (m memoryTally) Failures(reference byte) (int, error) { return m[reference], nil }

func (m memoryTally) UpdateFailures(reference byte, update func(int) int) error {
	m[reference] = update(m[reference])
	return nil
}

func (b *Backend) setFailures(pin pinState, failures int) error {
	err := b.config.Tally.UpdateFailures(pin.Reference, func(int) int { return failures })
	if b.state.Retries == RetriesTPM {
		// The TPM has the true count, so a full disk need not lock the user out.
		return nil
	}
	return err
}
