package faults_test

import (
	"testing"

	"vcard/internal/must"
	"vcard/test/cutoff"
	"vcard/test/rig"
)

func TestInitCutOff(t *testing.T) {
	eachSubject(t, func(t *testing.T, s *subject) {
		s.cutAsOwner(cutoff.Operation{
			Run: s.create, Command: []string{"init", "--retries", string(s.retries)},
			Check: func(outcome cutoff.Outcome) {
				if isWrongPIN(outcome.Err) {
					t.Error("a fault was taken for a wrong PIN")
				}
				if outcome.Err == nil || s.exists() {
					s.inspect(func(c inspected) {
						c.hasTries(userPIN, 3, 3)
						c.hasTries(thePUK, 10, 10)
						c.keysSign(rig.PIN)
					})
				}
				s.destroysToNothing()
			},
		})
	})
}

func TestDestroyCutOff(t *testing.T) {
	eachSubject(t, func(t *testing.T, s *subject) {
		must.Succeed(t, s.create(s.owner))
		whole := len(s.TPM.Stored(t))
		s.cutAsOwner(cutoff.Operation{
			Run: s.destroy, Command: []string{"destroy", "--yes"},
			Check: func(outcome cutoff.Outcome) {
				left := s.TPM.Stored(t)
				switch exists := s.exists(); {
				case exists && outcome.Err == nil:
					t.Fatal("a card was reported gone that is not")
				case !exists && len(left) > 0:
					t.Fatalf("the card's file went before %x", left)
				case len(left) == whole:
					s.inspect(func(c inspected) { c.keysSign(rig.PIN) })
				default:
					s.destroysToNothing()
					must.Succeed(t, s.create(s.owner))
				}
			},
		})
	})
}
