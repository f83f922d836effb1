package textfile

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/telos-mqtt/telos/internal/shipped/xlsx"
)

var (
	clockPattern = regexp.MustCompile(
		`(?:t|[ ,]+)(\d\d?):(\d\d)(?::(\d\d)([.,]\d{1,9})?)? ?(am|pm|uhr)? ?(?:z|utc|gmt)? ?(?:([+-]\d\d):?(\d\d)?)?$`)
	dayCount = regexp.MustCompile(`^\d{5}([.,]\d+)?$`)

	// monthNames are English and German. Three letters or more of a name stand for it.
	monthNames = [][]string{
		{"january", "januar", "jänner"}, {"february", "februar"}, {"march", "märz", "mrz"}, {"april"}, {"may", "mai"},
		{"june", "juni"}, {"july", "juli"}, {"august"}, {"september"}, {"october", "oktober"}, {"november"},
		{"december", "dezember"},
	}
)

// moment is a date and time as written.
type moment struct {
	parts    [3]string // of the date, in digits; empty if it is none
	ownOrder *order    // set if a year of four digits or a month's name leaves one order
	dotted   bool
	clock    []string // the groups of clockPattern, if it has a time
}

func splitMoment(cell string) (m moment) {
	const longest = 80
	if len(cell) > longest {
		return m
	}
	date := strings.ToLower(norm.NFKC.String(cell))
	m.clock = clockPattern.FindStringSubmatch(date)
	if m.clock != nil {
		date = strings.TrimSuffix(date, m.clock[0])
	}
	parts := strings.FieldsFunc(date, func(r rune) bool { return strings.ContainsRune(" ./-,年月日년월일", r) })
	if len(parts) == 1 && len(parts[0]) == len("20300131") {
		parts = []string{parts[0][:4], parts[0][4:6], parts[0][6:]}
	}
	if len(parts) != len(m.parts) {
		return m
	}
	m.parts, m.dotted = [3]string(parts), strings.Contains(date, ".")
	for place, part := range parts[:2] {
		if month := monthNamed(part); month > 0 {
			m.parts[place], m.ownOrder = strconv.Itoa(month), &orders[1-place]
		}
	}
	if len(m.parts[0]) == len("2030") {
		m.ownOrder = &orders[2]
	}
	return m
}

func monthNamed(word string) int {
	return 1 + slices.IndexFunc(monthNames, func(names []string) bool {
		return len(word) >= 3 && slices.ContainsFunc(names, func(name string) bool {
			return strings.HasPrefix(name, word)
		})
	})
}

// in returns the moment that m is in one order, or false if there is none such.
func (m moment) in(o order) (time.Time, bool) {
	year, month, day := m.parts[o.year], m.parts[o.month], m.parts[o.day]
	if len(year) == 2 {
		year = "20" + year
	}
	clock, layout := m.clockText()
	at, err := time.Parse("2006 1 2"+layout, year+" "+month+" "+day+clock)
	return at, err == nil
}

// clockText returns the time of day in a form that time.Parse can check, and the layout for it.
func (m moment) clockText() (text, layout string) {
	if m.clock == nil {
		return "", ""
	}
	hour, minute, second, fraction := m.clock[1], m.clock[2], m.clock[3], m.clock[4]
	half, zoneHour, zoneMinute := m.clock[5], m.clock[6], m.clock[7]
	text, layout = " "+hour+":"+minute+":"+cmp.Or(second, "00")+fraction, " 15:04:05"
	if half == "am" || half == "pm" {
		text, layout = text+half, " 3:04:05pm"
	}
	if zoneHour != "" {
		text, layout = text+" "+zoneHour+cmp.Or(zoneMinute, "00"), layout+" -0700"
	}
	return text, layout
}

// readCount reads a spreadsheet's count of days, or Unix time in seconds or milliseconds. Their lengths tell them
// apart.
func readCount(cell string, from1904 bool) (time.Time, bool) {
	if dayCount.MatchString(cell) {
		days, _ := strconv.ParseFloat(strings.Replace(cell, ",", ".", 1), 64) // the pattern lets only numbers through
		return xlsx.SerialTime(days, from1904)
	}
	const year2001, year2286 = 1_000_000_000, 10_000_000_000
	switch count, _ := strconv.ParseInt(cell, 10, 64); {
	case year2001 <= count && count < year2286:
		return time.Unix(count, 0).UTC(), true
	case year2001 <= count/1000 && count/1000 < year2286:
		return time.UnixMilli(count).UTC(), true
	}
	return time.Time{}, false
}
