package auditreport

import (
	"bufio"
	"cmp"
	"encoding/json"
)

// jsonWriter writes objects piece by piece, and keeps its first error.
type jsonWriter struct {
	out *bufio.Writer
	err error
}

func (w *jsonWriter) text(text string) {
	_, err := w.out.WriteString(text)
	w.err = cmp.Or(w.err, err)
}

func (w *jsonWriter) encode(value any) string {
	data, err := json.Marshal(value)
	if err != nil {
		w.err = cmp.Or(w.err, err)
		return "{}"
	}
	return string(data)
}

// open begins an object with the fields of a struct that has some.
func (w *jsonWriter) open(fields any) {
	object := w.encode(fields)
	w.text(object[:len(object)-1])
}

// end closes the report's object. That of a report that has failed stays open, so no parser takes it.
func (w *jsonWriter) end(d *draft) {
	writeValues(w, "gaps", d.Gaps())
	if d.failure() != nil {
		w.text("\n" + brokenOff + "\n")
		return
	}
	w.text("," + w.encode(d.Closing)[1:] + "\n")
}

// writeArray adds a field to the open object.
func writeArray[T any](w *jsonWriter, name string, items list[T], write func(T)) {
	w.text(`,"` + name + `":[`)
	for number, item := range items.Numbered() {
		if number > 0 {
			w.text(",")
		}
		write(item)
		if w.err != nil {
			return
		}
	}
	w.text("]")
}

func writeValues[T any](w *jsonWriter, name string, items list[T]) {
	writeArray(w, name, items, func(item T) { w.text(w.encode(item)) })
}
