package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"vcard/internal/card"
	"vcard/internal/enrol"
)

type licenceReport struct {
	Issuer      string         `json:"issuer"`
	NotAfter    time.Time      `json:"not_after"`
	SecondsLeft int64          `json:"seconds_left"`
	Platform    enrol.Platform `json:"platform"`
	Usable      bool           `json:"usable"`
	Trial       bool           `json:"trial"`
	Revoked     bool           `json:"revoked"`
	Awaiting    []string       `json:"awaiting_certificates"`
}

func licenceStatus(c *card.Card) (key string, value any, lines [][2]string, err error) {
	s, err := enrol.Check(c, time.Now())
	if errors.Is(err, enrol.ErrNoIssuer) {
		return "", nil, nil, nil
	}
	if err != nil {
		return "", nil, nil, err
	}
	licence := timeLeft(s)
	switch {
	case s.Revoked:
		licence += "; the card is revoked, so there will be no other"
	case s.Renewed.IsZero():
		licence += "; this is a trial, and `vcard renew` completes the enrolment"
	case s.Left == 0:
		licence += "; `vcard renew` fetches a new one"
	}
	if s.Unread != nil {
		licence += fmt.Sprintf(" (by the calendar alone: %v)", s.Unread)
	}
	lines = [][2]string{{"Issuer", s.Issuer}, {"Licence", licence}}
	switch s.Platform {
	case enrol.AnyPlatform:
	case enrol.NotApproved:
		lines = append(lines, [2]string{"Platform", "not approved: " + platformRemedy})
	default:
		lines = append(lines, [2]string{"Platform", string(s.Platform)})
	}
	if len(s.Awaiting) > 0 {
		lines = append(lines, [2]string{"Awaited", "certificates for " + strings.Join(s.Awaiting, ", ")})
	}
	return "licence", licenceReport{
		Issuer: s.Issuer, NotAfter: s.NotAfter.UTC(), SecondsLeft: int64(s.Left / time.Second), Platform: s.Platform,
		Usable: s.Usable(), Trial: s.Renewed.IsZero(), Revoked: s.Revoked, Awaiting: append([]string{}, s.Awaiting...),
	}, lines, nil
}

func timeLeft(s enrol.Standing) string {
	if s.Left == 0 {
		return "run out"
	}
	return fmt.Sprintf("%s left, until %s", roughly(s.Left), time.Now().Add(s.Left).Format("2006-01-02 15:04 MST"))
}

// roughly gives a duration in the largest unit of which it has at least two.
func roughly(d time.Duration) string {
	for _, unit := range []struct {
		name string
		size time.Duration
	}{{"days", 24 * time.Hour}, {"hours", time.Hour}, {"minutes", time.Minute}, {"seconds", time.Second}} {
		if d >= 2*unit.size {
			return fmt.Sprintf("%d %s", d.Round(unit.size)/unit.size, unit.name)
		}
	}
	return "a second"
}
