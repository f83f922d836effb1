package output

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/width"
)

// widestColumn keeps one long cell from pushing every other row off the screen. The cell itself is never cut.
const widestColumn = 60

// Text returns text as one line that cannot steer a terminal: control
// characters, and those that are invisible or reorder others, are spelt out.
func Text(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp) {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

// Table prints rows in columns. Cells may hold anything, and an empty one shows as "-".
func Table(w io.Writer, rows [][]string) error {
	var widths []int
	for _, row := range rows {
		for i, text := range row {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			widths[i] = max(widths[i], min(columns(cell(text)), widestColumn))
		}
	}
	out := bufio.NewWriter(w) // keeps its first error for Flush
	for _, row := range rows {
		for i, text := range row {
			text = cell(text)
			if i < len(row)-1 {
				text += strings.Repeat(" ", 2+max(0, widths[i]-columns(text)))
			}
			fmt.Fprint(out, text)
		}
		fmt.Fprintln(out)
	}
	return out.Flush()
}

func cell(text string) string {
	if text == "" {
		return "-"
	}
	return Text(text)
}

// columns returns how wide text is on a terminal.
func columns(text string) (n int) {
	for _, r := range text {
		if r < utf8.RuneSelf {
			n++
		} else if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
			n += 2
		} else if !unicode.Is(unicode.Mn, r) {
			n++
		}
	}
	return n
}

// JSON prints value, indented.
func JSON(w io.Writer, value any) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

// Time returns t in UTC to the second, or "" if it is zero.
func Time(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}

// List returns items with commas between them.
func List[S ~string](items []S) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = string(item)
	}
	return strings.Join(texts, ",")
}

// Bytes returns a size such as "1.5 MiB".
func Bytes(n int64) string {
	if n < 1<<10 {
		return fmt.Sprint(n, " bytes")
	}
	size, units := float64(n)/(1<<10), "KMGTPE"
	for size >= 1<<10 {
		size, units = size/(1<<10), units[1:]
	}
	return fmt.Sprintf("%.1f %ciB", size, units[0])
}

// Counted returns "1 role" or "2 roles".
func Counted[N int | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

// Printable returns text with each control character but newline and tab
// spelt out, so that what others wrote cannot steer a terminal.
func Printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsControl(r) && r != '\n' && r != '\t' {
			fmt.Fprintf(&b, `\x%02x`, r)
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}
