package main

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

// chart draws a panel of bars for each contest, each panel on its own scale
// from zero. A line across a bar's end spans the rounds.
func chart(contests []contest) string {
	const width, left, longest, line = 720, 110, 510.0, 24
	var body strings.Builder
	y := 44
	for _, c := range contests {
		y += 30
		fmt.Fprintf(&body, `<text x="16" y="%d" font-weight="600">%s</text>`+"\n", y,
			html.EscapeString(c[0].work.title))
		y += 10
		var most float64
		for _, t := range c {
			most = max(most, slices.Max(t.rates()))
		}
		x := func(rate float64) float64 { return left + longest*rate/most }
		for _, t := range c {
			colour := "#aab2bd"
			if t.broker.isTelos {
				colour = "#1f6feb"
			}
			low, high := x(slices.Min(t.rates())), x(slices.Max(t.rates()))
			fmt.Fprintf(&body, `<text x="%d" y="%d" text-anchor="end">%s</text>`, left-10, y+14,
				html.EscapeString(t.label))
			fmt.Fprintf(&body, `<rect x="%d" y="%d" width="%.1f" height="18" fill="%s"/>`, left, y,
				x(t.rate())-left, colour)
			fmt.Fprintf(&body, `<path d="M%.1f %dH%.1f" stroke="#1f2328"/>`, low, y+9, high)
			fmt.Fprintf(&body, `<text x="%.1f" y="%d">%s</text>`+"\n", high+8, y+14, whole(t.rate()))
			y += line
		}
	}
	// The background is its own, so that it reads on a dark page too.
	return fmt.Sprintf(
		`<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" role="img" font-family="system-ui, sans-serif" font-size="13" fill="#1f2328">
<title>Deliveries a second</title>
<rect width="%[1]d" height="%[2]d" rx="6" fill="#fff"/>
<text x="16" y="26" font-size="16" font-weight="600">Deliveries a second</text>
<text x="16" y="45" fill="#59636e">Telos enforces purposes; its peers enforce nothing. Bars are medians, lines span the rounds.</text>
%[3]s</svg>
`, width, y+12, &body)
}
