package textfile

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

const (
	encodingHint = "name its encoding (--encoding, or ?encoding= over REST)"
	punctuation  = "„“”‚‘’«»–—…•§\u00a0"
)

// mend reads what is not UTF-8 as Windows-1252, where that gives Western text. Any bytes can be read in any code
// page, so text that comes out as gibberish is in another one, and only the user knows which.
//
// It goes by runs of bytes outside ASCII, which also mends a UTF-8 file that an old editor has added to.
func (d *decoder) mend(text string) (string, error) {
	if d.assumption == "" && utf8.ValidString(text) {
		return text, nil
	}
	mended := make([]byte, 0, len(text)+len(text)/8)
	firstInText, firstInMended := -1, 0
	for start, end := 0, 0; start < len(text); start = end {
		for ascii := text[start] < utf8.RuneSelf; end < len(text) && text[end] < utf8.RuneSelf == ascii; {
			end++
		}
		if run := text[start:end]; utf8.ValidString(run) && !isUTF8ByChance(run) {
			mended = append(mended, run...)
			continue
		}
		if firstInText < 0 {
			firstInText, firstInMended = start, len(mended)
		}
		western, plausible := readWestern(text, start, end)
		if !plausible {
			return "", fmt.Errorf("line %d is not UTF-8, and makes no sense as Windows-1252; save the file as "+
				"UTF-8, or %s",
				d.lineOf(text, start), encodingHint)
		}
		mended = append(mended, western...)
	}
	if d.assumption == "" {
		d.assumption = fmt.Sprintf("the file is not UTF-8, so Windows-1252 was assumed, and line %d reads %.40q; if "+
			"that is wrong, %s",
			d.lineOf(text, firstInText), wordAt(string(mended), firstInMended), encodingHint)
	}
	return string(mended), nil
}

// isUTF8ByChance spots a letter before punctuation, as in „Gruß“ or « été », which UTF-8 takes for one rare character.
func isUTF8ByChance(run string) bool {
	// What follows â is left to UTF-8, which has its own punctuation there.
	if run[0] != 0xC9 && run[0] < 0xDF || run[0] == 0xE2 || len(run) > 3 {
		return false
	}
	for i := 1; i < len(run); i++ {
		if !strings.ContainsRune(punctuation, charmap.Windows1252.DecodeByte(run[i])) {
			return false
		}
	}
	return true
}

// readWestern decodes text[start:end], and reports whether a Western language could have it between its neighbours.
func readWestern(text string, start, end int) (western string, plausible bool) {
	const longestRun, mostLetters = 5, 3
	if end-start > longestRun {
		return "", false
	}
	runes := []rune{' '}
	if start > 0 {
		runes[0] = rune(text[start-1])
	}
	for i := start; i < end; i++ {
		runes = append(runes, charmap.Windows1252.DecodeByte(text[i]))
	}
	runes = append(runes, ' ')
	if end < len(text) {
		runes[len(runes)-1] = rune(text[end])
	}
	last, letters, symbols := len(runes)-1, 0, 0
	for i := 1; i < last; i++ {
		if !fitsBetween(runes[i-1], runes[i], runes[i+1]) {
			return "", false
		}
		if unicode.IsLetter(runes[i]) {
			letters++
		} else if !strings.ContainsRune(punctuation, runes[i]) {
			symbols++
		}
	}
	inWord := unicode.IsLetter(runes[0]) || unicode.IsLetter(runes[last])
	return string(runes[1:last]), symbols <= 1 && (letters <= 1 || letters <= mostLetters && inWord)
}

func fitsBetween(before, r, after rune) bool {
	switch {
	case r == utf8.RuneError || unicode.IsControl(r) || strings.ContainsRune("ƒˆ˜¤¦¨¬¯¸", r):
		return false
	case unicode.IsLetter(r):
		return !unicode.IsUpper(r) || !unicode.IsLower(before)
	case unicode.IsLetter(before) && unicode.IsLetter(after):
		return strings.ContainsRune("’‘´–—·…×\u00a0\u00ad", r)
	default:
		return !unicode.IsLetter(after) || !strings.ContainsRune("£¥¹³¼½¾", r)
	}
}

func wordAt(text string, offset int) string {
	const separators = " \t\n,;|:\""
	word := text[strings.LastIndexAny(text[:offset], separators)+1:]
	if end := strings.IndexAny(word, separators); end >= 0 {
		return word[:end]
	}
	return word
}
