package bulk

import (
	"bufio"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies"
)

// Export is reservations in the order of their filters. ReadReservations reads what it writes.
type Export []policies.Reservation

// WriteJSON writes {"items": [...]}, one reservation a line.
func (e Export) WriteJSON(w io.Writer) error {
	out, before := bufio.NewWriter(w), "\n" // out keeps its first error for Flush
	fmt.Fprint(out, `{"items":[`)
	for i := range e {
		line, err := json.Marshal(&e[i])
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%s%s", before, line)
		before = ",\n"
	}
	fmt.Fprint(out, "\n]}\n")
	return out.Flush()
}

// WriteCSV writes a header and one reservation a row, with no cell that a spreadsheet would run.
func (e Export) WriteCSV(w io.Writer) error {
	out := csv.NewWriter(w)
	if err := out.Write(csvColumns); err != nil {
		return err
	}
	for _, r := range e {
		cells := []string{textCell(string(r.Filter)), listCell(r.Allow), listCell(r.Prohibit), "", textCell(r.Note)}
		if !r.ExpiresAt.IsZero() {
			cells[3] = r.ExpiresAt.Format(time.RFC3339Nano)
		}
		for i := range cells {
			cells[i] = textfile.SafeCell(cells[i])
		}
		if err := out.Write(cells); err != nil {
			return err
		}
	}
	out.Flush()
	return out.Error()
}

// textCell writes as a JSON string what would not survive a reader's trimming.
func textCell(text string) string {
	if text == strings.TrimSpace(text) && !strings.HasPrefix(text, `"`) && !strings.ContainsAny(text, "\r\uFEFF") &&
		!strings.EqualFold(text, "filter") {
		return text
	}
	quoted, _ := json.Marshal(text) // strings always marshal
	return string(quoted)
}

func listCell(purposes []policies.Purpose) string {
	names := make([]string, len(purposes))
	for i, p := range purposes {
		names[i] = string(p)
	}
	cell := strings.Join(names, ",")
	if strings.ContainsAny(cell, ";[") {
		list, _ := json.Marshal(names) // strings always marshal
		return string(list)
	}
	return cell
}
