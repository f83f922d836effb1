package pages

import (
	"fmt"
	"html/template"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/telos-mqtt/telos/policies"
)

// functions are those of the templates. None returns markup: all that they make is escaped.
func functions() template.FuncMap {
	return template.FuncMap{
		"link":     link,
		"asset":    func(name string) string { return link("/static/"+name, "v", assetVersion()) },
		"number":   number,
		"count":    count,
		"compact":  compact,
		"sentence": sentence,
		"shorten":  shorten,
		"reason":   reason,
		"period":   func(seconds float64) string { return period(time.Duration(seconds) * time.Second) },
		"spaced":   func(s any) string { return strings.ReplaceAll(fmt.Sprint(s), "_", " ") },
		"moment":   func(t time.Time) string { return t.UTC().Format("2 Jan 2006, 15:04:05") },
		"f":        func(x float64) string { return strconv.FormatFloat(x, 'f', 2, 64) },
		"list":     func(items ...any) []any { return items },
	}
}

// number writes a whole number with its thousands set apart.
func number(n any) string {
	digits := fmt.Sprint(n)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

func count(n any, noun string) string {
	if fmt.Sprint(n) != "1" {
		noun += "s"
	}
	return number(n) + " " + noun
}

// compact writes a round number in few characters.
func compact(n uint64) string {
	switch {
	case n >= 1e6:
		return fmt.Sprintf("%gM", float64(n)/1e6)
	case n >= 1e3:
		return fmt.Sprintf("%gk", float64(n)/1e3)
	}
	return number(n)
}

func period(d time.Duration) string {
	switch day := 24 * time.Hour; {
	case d >= day && d%day == 0:
		return count(int64(d/day), "day")
	case d >= time.Hour && d%time.Hour == 0:
		return count(int64(d/time.Hour), "hour")
	case d >= time.Minute && d%time.Minute == 0:
		return count(int64(d/time.Minute), "minute")
	}
	return count(int64(d/time.Second), "second")
}

// sentence gives one of the API's messages a capital and a full stop.
func sentence(s string) string {
	if s == "" {
		return ""
	}
	word, _, _ := strings.Cut(s, " ")
	if !strings.ContainsAny(s[len(s)-1:], ".?!") {
		s += "."
	}
	// A first word that is a name, such as expires_at, keeps its spelling.
	if strings.ContainsAny(word, "_/.") {
		return s
	}
	first, size := utf8.DecodeRuneInString(s)
	return string(unicode.ToUpper(first)) + s[size:]
}

// shorten cuts the middle out of a name that has more than most characters.
func shorten(most int, s string) string {
	runes := []rune(s)
	if len(runes) <= most {
		return s
	}
	return string(runes[:most/2]) + "…" + string(runes[len(runes)-(most-1)/2:])
}

var reasons = map[policies.Reason]string{
	policies.ReasonAllowed:       "Purpose allowed",
	policies.ReasonUnreserved:    "Topic not reserved",
	policies.ReasonNoPurpose:     "No purpose given",
	policies.ReasonProhibited:    "Purpose prohibited",
	policies.ReasonNotAllowed:    "Purpose not allowed",
	policies.ReasonNotAuthorized: "No role grants it",
	policies.ReasonPaused:        "Subscription paused",
}

func reason(r policies.Reason) string {
	if words, ok := reasons[r]; ok {
		return words
	}
	return strings.TrimSuffix(sentence(strings.ReplaceAll(string(r), "_", " ")), ".")
}
