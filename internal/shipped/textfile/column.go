package textfile

import (
	"strings"
	"unicode"

	"github.com/agnivade/levenshtein"
	"golang.org/x/text/unicode/norm"
)

// ColumnName returns a header cell in lower case with "_" between its words:
// "Expires At" and "expires-at" are both "expires_at".
func ColumnName(cell string) string {
	isGap := func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }
	return strings.Join(strings.FieldsFunc(strings.ToLower(norm.NFKC.String(cell)), isGap), "_")
}

// SameColumn reports whether two results of ColumnName differ at most in their gaps, as "expiresat" and
// "expires_at" do.
func SameColumn(a, b string) bool { return squeeze(a) == squeeze(b) }

func squeeze(column string) string { return strings.ReplaceAll(column, "_", "") }

// Misspells reports whether a column is a slip of the hand away from a known one.
func Misspells(column, known string) bool {
	column, known = squeeze(column), squeeze(known)
	slips := 1
	if len(known) > len("filter") { // two slips would make a short name any other word
		slips = 2
	}
	if column == known || len(column) > len(known)+2 {
		return false
	}
	for i := 1; i < len(known); i++ {
		if column == known[:i-1]+known[i:i+1]+known[i-1:i]+known[i+1:] {
			return true
		}
	}
	return column == known+"ed" || levenshtein.ComputeDistance(column, known) <= slips
}
