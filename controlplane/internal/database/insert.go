package database

import (
	"context"
	"database/sql"
	"strconv"
	"strings"
)

// Insert runs "head VALUES (...), ... tail" for count rows of width values each.
func (db *DB) Insert(
	ctx context.Context, tx *sql.Tx, head, tail string, width, count int, row func(i int) []any,
) error {
	var full *sql.Stmt // prepared once if it is needed more than once; tx closes it
	most := db.dialect.rowsPerInsert
	if most == 1 {
		// SQLite's driver starts a goroutine for each statement that can be
		// cancelled. The end of tx's own context still stops the loop.
		ctx = context.WithoutCancel(ctx)
	}
	statement := func(rows int) string { return head + " VALUES " + Placeholders(rows, width) + " " + tail }
	for start := 0; start < count; start += most {
		rows := min(most, count-start)
		args := make([]any, 0, rows*width)
		for i := range rows {
			args = append(args, row(start+i)...)
		}
		var err error
		if full == nil && count >= 2*most {
			full, err = tx.PrepareContext(ctx, statement(most))
			if err != nil {
				return err
			}
		}
		if full != nil && rows == most {
			_, err = full.ExecContext(ctx, args...)
		} else {
			_, err = tx.ExecContext(ctx, statement(rows), args...)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Placeholders returns "($1,$2),($3,$4)" for two rows of width two.
func Placeholders(rows, width int) string {
	var b strings.Builder
	for i := range rows * width {
		switch {
		case i == 0:
			b.WriteString("($")
		case i%width == 0:
			b.WriteString("),($")
		default:
			b.WriteString(",$")
		}
		b.WriteString(strconv.Itoa(i + 1))
	}
	return b.String() + ")"
}
