package policies

import (
	"cmp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// slip says how far one spelling of a topic level is from another. The slips of a filter's levels add up.
type slip int

const (
	noSlip      slip = 0
	slipOfForm  slip = 1 // letter case, blanks, slashes, punctuation
	slipOfWord  slip = 4 // "hoem" for "home"
	slipOfOrder slip = 6 // "wb-71" for "wb-17"; from here on the two may as well be different things
	slipOfID    slip = 8 // "wb-18" for "wb-17"
	worstSlips  slip = 11
)

const (
	shortestWord = 4
	longWord     = 8 // from this length a word may have two wrong letters
	longestName  = 64
)

// tidy removes what pasting and other tools' habits add to a filter.
func tidy(filter Filter) Filter {
	stray := func(r rune) bool {
		return unicode.IsSpace(r) || invisible(r) || strings.ContainsRune(`'"‘’“”`, r)
	}
	var levels []string
	for level := range strings.FieldsFuncSeq(string(filter), func(r rune) bool { return r == '/' || r == '\\' }) {
		level = strings.TrimFunc(level, stray)
		switch level {
		case "":
		case "HASH", "**", "%23":
			levels = append(levels, "#")
		case "PLUS", "*", "%2B":
			levels = append(levels, "+")
		default:
			levels = append(levels, level)
		}
	}
	return Filter(strings.Join(levels, "/"))
}

type nearName struct {
	name string
	slip slip
}

// rank returns those of names that level may be a slip for, nearest first.
func rank(level string, names []string, guess bool) (near []nearName) {
	typed := essence(level)
	for _, name := range names {
		distance, isNear := slipBetween(typed, essence(name))
		if isNear && name != level && (guess || distance < slipOfOrder) {
			near = append(near, nearName{name, distance})
		}
	}
	slices.SortStableFunc(near, func(a, b nearName) int { return cmp.Compare(a.slip, b.slip) })
	return near[:min(len(near), mostBranches)]
}

// essence returns a name's letters, in lower case and without accents, and its numbers, with "-" between two numbers.
func essence(name string) []rune {
	var kept []rune
	parted := false
	for _, r := range norm.NFKD.String(name) {
		if !unicode.IsLetter(r) && !unicode.IsDigit(r) {
			parted = true
			continue
		}
		if parted && unicode.IsDigit(r) && len(kept) > 0 && unicode.IsDigit(kept[len(kept)-1]) {
			kept = append(kept, '-')
		}
		kept, parted = append(kept, unicode.ToLower(r)), false
	}
	return kept
}

func slipBetween(a, b []rune) (distance slip, near bool) {
	shorter, longer := min(len(a), len(b)), max(len(a), len(b))
	if slices.Equal(a, b) {
		return slipOfForm, shorter > 0
	}
	if shorter < 2 || longer < 3 || longer > longestName {
		return 0, false
	}
	isWord := shorter >= shortestWord && !slices.ContainsFunc(a, unicode.IsDigit) &&
		!slices.ContainsFunc(b, unicode.IsDigit)
	x, y := differing(a, b)
	swapped := len(x) == 2 && len(y) == 2 && x[0] == y[1] && x[1] == y[0]
	oneEdit := swapped || len(x) <= 1 && len(y) <= 1
	switch {
	case oneEdit && isWord:
		return slipOfWord, true
	case swapped, oneEdit && !slices.ContainsFunc(slices.Concat(x, y), unicode.IsDigit):
		return slipOfOrder, true
	case oneEdit:
		return slipOfID, true
	}
	const twoEdits = 3 // as a bound that is not reached
	return slipOfID, isWord && shorter >= longWord && editDistance(Purpose(x), Purpose(y), twoEdits) < twoEdits
}

// differing returns a and b without the start and the end that they share.
func differing(a, b []rune) (x, y []rune) {
	for len(a) > 0 && len(b) > 0 && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	for len(a) > 0 && len(b) > 0 && a[len(a)-1] == b[len(b)-1] {
		a, b = a[:len(a)-1], b[:len(b)-1]
	}
	return a, b
}

func caseVariants(level string) []string {
	lower := strings.ToLower(level)
	first := min(len(lower), 1)
	return []string{
		lower, strings.ToUpper(level), strings.ToUpper(lower[:first]) + lower[first:],
		norm.NFC.String(level), norm.NFD.String(level),
	}
}

// singleEdits returns what level becomes when one character is dropped, added, changed or swapped with the next.
func singleEdits(level string) (edits []string) {
	const alphabet = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.:"
	if len(level) > longestName {
		return nil
	}
	for i := range len(level) + 1 {
		before, after := level[:i], level[i:]
		behind := after[min(len(after), 1):]
		edits = append(edits, before+behind)
		if len(after) > 1 {
			edits = append(edits, before+after[1:2]+after[:1]+after[2:])
		}
		for _, r := range alphabet {
			edits = append(edits, before+string(r)+after, before+string(r)+behind)
		}
	}
	return edits
}
