package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/xlsx"
)

// Limits on a File. An entry of JSON and a line of text count as rows.
const (
	MaxRows      = 2_000_000 // empty ones too
	MaxColumns   = xlsx.MaxColumns
	MaxCells     = 50_000_000 // empty ones too
	MaxCellBytes = 512 << 10
	MaxRowBytes  = 1 << 20

	// headBytes is how far into a file its format and its header must show.
	headBytes = 256 << 10
)

var errManyRows = fmt.Errorf("the file has more than the limit of %d rows", MaxRows)

// Options settle what a file leaves open. What is empty is inferred.
type Options struct {
	Encoding string // of text without a byte-order mark
	Sheet    string // of a workbook
}

// File is text or a workbook that is read once, from start to end.
type File struct {
	options  Options
	workbook *xlsx.Workbook // nil for text
	decoder  *decoder
	text     *bufio.Reader
	head     string
	warnings []string
}

// Open tells a workbook from text, and the text's encoding.
func Open(r io.Reader, options Options) (*File, error) {
	in := bufio.NewReaderSize(r, chunkBytes)
	start, err := in.Peek(len(zipMark))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	f := &File{options: options}
	switch {
	case string(start) == zipMark:
		f.workbook, err = xlsx.Open(in)
		return f, err
	case string(start) == oldOfficeMark:
		return nil, errors.New("this is a workbook in the old .xls format, or one with a password; save it as " +
			".xlsx or CSV")
	case bytes.HasPrefix(start, []byte("\x1f\x8b")):
		return nil, errors.New("the file is compressed with gzip; unpack it first")
	case options.Sheet != "":
		f.warn("this is no workbook, so the name of a sheet has no effect")
	}
	f.decoder, err = newDecoder(in, start, options.Encoding)
	if err != nil {
		return nil, err
	}
	f.text = bufio.NewReaderSize(f.decoder, headBytes)
	head, err := f.text.Peek(headBytes)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	f.head = string(head)
	return f, nil
}

// Head returns the start of the text, or "" for a workbook.
func (f *File) Head() string { return f.head }

// IsEmpty reports whether the file holds nothing but white space.
func (f *File) IsEmpty() bool {
	return f.workbook == nil && len(f.head) < headBytes && strings.TrimSpace(f.head) == ""
}

var jsonStart = regexp.MustCompile(`\A\s*(//.*\n\s*|/\*(?s:.*?)\*/\s*)*(\{|\[\s*([^\pL\s]|null|\z))`)

// IsJSON reports whether the text begins as a JSON list or object does.
func (f *File) IsJSON() bool { return jsonStart.MatchString(f.head) }

// Text returns the text as UTF-8 with "\n" line ends.
func (f *File) Text() (io.Reader, error) {
	if f.workbook != nil {
		return nil, errors.New("this is a workbook, not text")
	}
	return f.text, nil
}

// Lines calls visit with each line and its number, until it returns false.
func (f *File) Lines(visit func(number int, line string) bool) error {
	text, err := f.Text()
	if err != nil {
		return err
	}
	lines := bufio.NewScanner(text)
	lines.Buffer(nil, MaxRowBytes)
	number := 1
	for ; lines.Scan() && lines.Err() == nil; number++ { // after an error, the line is one that was cut short
		if number > MaxRows {
			return errManyRows
		}
		if !visit(number, lines.Text()) {
			return nil
		}
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return fmt.Errorf("line %d is longer than the limit of %d MiB", number, MaxRowBytes>>20)
	}
	return lines.Err()
}

// Warnings says what was assumed or left out. It is complete once the file has been read to its end.
func (f *File) Warnings() []string {
	if f.decoder != nil && f.decoder.assumption != "" {
		return append([]string{f.decoder.assumption}, f.warnings...)
	}
	return f.warnings
}

func (f *File) warn(format string, args ...any) {
	f.warnings = append(f.warnings, fmt.Sprintf(format, args...))
}

// Enumerate joins names for a message, and only counts those past the first twenty.
func Enumerate(names []string) string {
	const most = 20
	var shown []string
	for _, name := range names[:min(len(names), most)] {
		shown = append(shown, fmt.Sprintf("%.60s", name))
	}
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(shown, ", "), len(names)-most)
	}
	return strings.Join(shown, ", ")
}
