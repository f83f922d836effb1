package main

import (
	"fmt"
	"math"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/language"
	"golang.org/x/text/message"
)

// write replaces one marked region of the page.
func (b *bench) write(name, markdown string) error {
	if b.page == "" || name == baselineSection {
		return nil
	}
	page, err := os.ReadFile(b.page)
	if err != nil {
		return err
	}
	updated, err := replaceRegion(string(page), name, markdown)
	if err != nil {
		return fmt.Errorf("%s: %w", b.page, err)
	}
	return os.WriteFile(b.page, []byte(updated), 0o644)
}

func replaceRegion(page, name, content string) (string, error) {
	begin, end := "<!-- bench:"+name+" -->", "<!-- /bench:"+name+" -->"
	before, rest, _ := strings.Cut(page, begin)
	_, after, found := strings.Cut(rest, end)
	if !found {
		return "", fmt.Errorf("there is no region from %s to %s", begin, end)
	}
	return before + begin + "\n" + content + end + after, nil
}

// provenance says how, where and when a section was measured.
func (b *bench) provenance(name string) string {
	memory, _ := strconv.ParseFloat(procField("meminfo", `MemTotal:\s*(\d+)`), 64)
	if name == "fleet" && (b.fleets != defaultFleets || b.fleetOn != strings.Join(fleetPlaces, ",")) {
		name += " FLEET=" + b.fleets + " FLEET_ON=" + b.fleetOn
	}
	if name == "fleet" && b.fleetFlags != "" {
		name += " FLEET_FLAGS='" + b.fleetFlags + "'"
	}
	return fmt.Sprintf("`make bench ONLY=%s ROUNDS=%d RUN_SECONDS=%g` on %s: %d cores of %s, %.0f GiB, %s/%s, %s.\n",
		name, b.rounds, b.seconds, time.Now().Format(time.DateOnly), runtime.NumCPU(),
		procField("cpuinfo", `model name\s*: (.*)`), memory/(1<<20), runtime.GOOS, runtime.GOARCH, runtime.Version())
}

func procField(file, pattern string) string {
	text, _ := os.ReadFile("/proc/" + file)
	if match := regexp.MustCompile(pattern).FindSubmatch(text); match != nil {
		return string(match[1])
	}
	return "an unknown kind"
}

// table is a Markdown table.
type table struct{ strings.Builder }

// newTable starts a table whose first so many columns are text and the rest figures.
func newTable(text int, columns ...string) *table {
	t := new(table)
	t.row(columns...)
	t.WriteString("|" + strings.Repeat("---|", text) + strings.Repeat("--:|", len(columns)-text) + "\n")
	return t
}

func (t *table) row(cells ...string) { t.WriteString("| " + strings.Join(cells, " | ") + " |\n") }

var english = message.NewPrinter(language.English)

func whole(v float64) string { return english.Sprintf("%d", int64(math.Round(v))) }

// short gives three significant digits, or all before the point.
func short(v float64) string {
	switch size := math.Abs(v); {
	case size >= 100:
		return whole(v)
	case size >= 10:
		return fmt.Sprintf("%.1f", v)
	case size >= 1:
		return fmt.Sprintf("%.2f", v)
	}
	return fmt.Sprintf("%.3f", v)
}

func spread(values []float64) string {
	return short(slices.Min(values)/1000) + "k to " + short(slices.Max(values)/1000) + "k"
}

func times(ratio float64) string { return fmt.Sprintf("%.2f×", ratio) }

func percent(share float64) string { return english.Sprintf("%.1f%%", 100*share) }

func percentRange(shares []float64) string {
	return percent(slices.Min(shares)) + " to " + percent(slices.Max(shares))
}
