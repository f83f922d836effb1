package auditreport

import (
	"bufio"
	"encoding/csv"
	"errors"
	"io"
)

// Format is a way to write a report.
type Format string

// The formats.
const (
	JSON Format = "json"
	CSV  Format = "csv"
	HTML Format = "html"
)

// brokenOff stands in the place of the end of a report whose lists could not be read back.
const brokenOff = "This report is incomplete: the server failed while writing it. Draw it up again."

// Write streams d to w. After an error, what was written lacks the checkpoint that ends a whole report.
func Write(w io.Writer, d Document, format Format) (err error) {
	out := bufio.NewWriterSize(w, 64<<10) // keeps its first error for Flush
	switch format {
	case HTML:
		err = d.writeHTML(out)
	case CSV:
		table := &csvWriter{csv.NewWriter(out)}
		table.begin()
		d.writeCSV(table)
		table.out.Flush()
	default:
		writer := &jsonWriter{out: out}
		d.writeJSON(writer)
		err = writer.err
	}
	return errors.Join(err, out.Flush(), d.failure())
}
