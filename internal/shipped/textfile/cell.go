package textfile

import "strings"

// SafeCell returns text so that a spreadsheet shows it and does not run it as
// a formula. A Table undoes it.
func SafeCell(text string) string {
	if looksLikeFormula(text) {
		return "'" + text
	}
	return text
}

func plainCell(cell string) string {
	if rest, marked := strings.CutPrefix(cell, "'"); marked && looksLikeFormula(rest) {
		return rest
	}
	return cell
}

// looksLikeFormula sees through marks, so that text which begins with one of its own survives the round trip.
func looksLikeFormula(text string) bool {
	text = strings.TrimLeft(text, "' ")
	return text != "" && strings.ContainsRune("=+-@\t\r\n", rune(text[0]))
}
