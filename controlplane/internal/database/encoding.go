package database

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgconn"
)

// Telos never sets client_encoding. In a database that is not UTF8 its UTF-8 bytes are therefore stored as they are,
// if they happen to be valid there, and read back the same. Setting it now would change what old rows read as.

// checkEncoding notes how Postgres departs from UTF8, and refuses that in a database that no server has used.
func (db *DB) checkEncoding(ctx context.Context) error {
	if !db.IsPostgres() {
		return nil
	}
	const query = "SELECT current_setting('server_encoding'), current_setting('client_encoding'), " +
		"EXISTS (SELECT FROM pg_tables WHERE schemaname = ANY (current_schemas(false)) AND tablename = '" +
		schemaTable + "')"
	var (
		server, client string
		used           bool
	)
	if err := db.QueryRowContext(ctx, query).Scan(&server, &client, &used); err != nil {
		return err
	}
	remedy := "make one with: createdb --encoding UTF8 --locale C --template template0 NAME"
	switch {
	case server != "UTF8":
		db.encodingProblem = "its encoding is " + server
	case client != "UTF8" && client != "SQL_ASCII": // the latter converts nothing
		db.encodingProblem = "its connections have client_encoding " + client
		remedy = "remove that setting from the URL, the role, the database or postgresql.conf"
	default:
		return nil
	}
	if used {
		err := db.QueryRowContext(ctx, "SELECT revision > 0 FROM head").Scan(&used)
		if err != nil {
			return err
		}
	}
	if !used {
		return fmt.Errorf("%s, and Telos needs UTF8 to hold every topic and name; %s", db.encodingProblem, remedy)
	}
	return nil
}

// EncodingProblem says how the database departs from UTF8, as in "its encoding is LATIN1", or is empty.
func (db *DB) EncodingProblem() string { return db.encodingProblem }

// CannotHold reports whether err is Postgres refusing a character that the database's encoding lacks.
func CannotHold(err error) bool {
	const notInRepertoire, untranslatable = "22021", "22P05"
	refused, ok := errors.AsType[*pgconn.PgError](err)
	return ok && (refused.Code == notInRepertoire || refused.Code == untranslatable)
}

// quotedMark begins a text that is stored as an ASCII string literal. Its digit is the form's version.
const quotedMark = "\x01ascii1:"

// Storable returns text in a form that any encoding can hold, for what must never be refused. Unescaped reads it back.
func (db *DB) Storable(text string) string {
	beyondASCII := func(r rune) bool { return r >= utf8.RuneSelf }
	if db.encodingProblem != "" && strings.ContainsFunc(text, beyondASCII) || strings.HasPrefix(text, quotedMark) {
		return quotedMark + strconv.QuoteToASCII(text)
	}
	return text
}

// unescaper scans a column that was written through Storable.
type unescaper[S ~string] struct{ into *S }

// Unescaped returns a target for Scan that reads a column written through Storable.
func Unescaped[S ~string](into *S) sql.Scanner { return unescaper[S]{into} }

// Scan implements sql.Scanner.
func (p unescaper[S]) Scan(value any) error {
	text := fmt.Sprintf("%s", value)
	if quoted, marked := strings.CutPrefix(text, quotedMark); marked {
		if unquoted, err := strconv.Unquote(quoted); err == nil {
			text = unquoted
		}
	}
	*p.into = S(text)
	return nil
}
