package xlsx

import (
	"encoding/xml"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	escapedCharacter = regexp.MustCompile(`_x[0-9A-Fa-f]{4}_`)
	// formatLiterals are the pieces of a number format whose letters stand for no part of a date.
	formatLiterals = regexp.MustCompile(`"[^"]*"|\[[^\]]*\]|[\\_*].`)
)

// unescape undoes the form in which a workbook holds what XML cannot, such as _x000D_ for a carriage return.
func unescape(text string) string {
	if !strings.Contains(text, "_x") {
		return text
	}
	return escapedCharacter.ReplaceAllStringFunc(text, func(escape string) string {
		code, _ := strconv.ParseUint(escape[2:6], 16, 16) // the pattern lets only digits through
		return string(rune(code))
	})
}

// readStyles notes which styles show a number as a date. Nothing else tells the two apart.
func (w *Workbook) readStyles(name string) error {
	custom, cellStylesAt := map[string]bool{}, 0
	return w.scan(name, maxStyleBytes, func(p *part, tag xml.StartElement) error {
		if p.depth <= cellStylesAt {
			cellStylesAt = 0
		}
		switch id := attribute(tag, "numFmtId"); {
		case tag.Name.Local == "numFmt":
			custom[id] = strings.ContainsAny(formatLiterals.ReplaceAllString(attribute(tag, "formatCode"), ""), "dDyY")
		case tag.Name.Local == "cellXfs":
			cellStylesAt = p.depth
		case tag.Name.Local == "xf" && cellStylesAt > 0:
			isDate, isCustom := custom[id]
			w.dateStyle = append(w.dateStyle, isDate || !isCustom && isBuiltInDate(id))
		}
		return nil
	})
}

// isBuiltInDate knows the formats that ECMA-376 gives a number, the East Asian ones too. A time of day alone is no
// date.
func isBuiltInDate(id string) bool {
	n, _ := strconv.Atoi(id)
	return 14 <= n && n <= 17 || n == 22 || 27 <= n && n <= 31 || n == 36 || 50 <= n && n <= 58
}

// SerialTime returns the moment, to the second, that a spreadsheet's count of days stands for, or false if it is
// outside the years 1900 to 9999.
func SerialTime(days float64, from1904 bool) (time.Time, bool) {
	const lastDay, secondsADay = 2_958_465, 24 * 60 * 60
	if from1904 {
		days += 1462
	}
	// Before March 1900 the count is off by a leap day that never was.
	if math.IsNaN(days) || days < 61 || days >= lastDay+1 {
		return time.Time{}, false
	}
	start := time.Date(1899, time.December, 30, 0, 0, 0, 0, time.UTC)
	return time.Unix(start.Unix()+int64(math.Round(days*secondsADay)), 0).UTC(), true
}

// number returns a number as text, in ISO 8601 if its style makes it a date.
func (w *Workbook) number(text, style string) (string, Kind) {
	value, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return text, Text
	}
	index, _ := strconv.Atoi(style) // a cell without a style has the first
	at, inRange := SerialTime(value, w.From1904)
	if inRange && index >= 0 && index < len(w.dateStyle) && w.dateStyle[index] {
		return strings.TrimSuffix(at.Format(time.DateTime), " 00:00:00"), Date
	}
	// A spreadsheet shows 15 digits, and stores 1.1 as 1.1000000000000001.
	return strconv.FormatFloat(value, 'g', 15, 64), Text
}
