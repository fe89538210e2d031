package main

import (
	"encoding/json"
	"time"

	"vcard/internal/cli"
)

// rowsPerTable bounds what a listing holds in memory. Columns are aligned within each such stretch.
const rowsPerTable = 10_000

// record is a line of a listing: its fields make the JSON, and its cells the table.
type record interface{ cells() []string }

// listing prints records as they come, as a table or as a JSON array.
type listing struct {
	ui     *cli.UI
	asJSON bool
	rows   [][]string
	count  int
}

func (a *app) listing(asJSON bool, header ...string) *listing {
	return &listing{ui: a.ui, asJSON: asJSON, rows: [][]string{header}}
}

func (l *listing) add(r record) error {
	l.count++
	if !l.asJSON {
		if l.rows = append(l.rows, r.cells()); len(l.rows) == rowsPerTable {
			l.ui.Table(l.rows)
			l.rows = nil
		}
		return l.ui.OutputErr()
	}
	text, err := json.Marshal(r)
	if err != nil {
		return err
	}
	separator := ","
	if l.count == 1 {
		separator = "["
	}
	l.ui.Printf("%s\n  %s", separator, cli.EscapeJSON(string(text)))
	return l.ui.OutputErr()
}

// end completes the listing, unless reading its records failed.
func (l *listing) end(err error, ifEmpty string) error {
	switch {
	case err != nil:
		return err
	case l.asJSON && l.count == 0:
		l.ui.Printf("[]\n")
	case l.asJSON:
		l.ui.Printf("\n]\n")
	case l.count == 0:
		l.ui.Notef("%s", ifEmpty)
	default:
		l.ui.Table(l.rows)
	}
	return nil
}

func timeText(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return t.UTC().Format(time.RFC3339)
}
