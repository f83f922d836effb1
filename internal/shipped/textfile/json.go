package textfile

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"
)

const maxJSONDepth = 64

// JSON walks through lists and objects of any length, and holds only one value at a time. It passes over comments and
// over a comma before a closing bracket, which people who edit JSON leave behind.
type JSON struct {
	in    *bufio.Reader
	line  int
	cells int
	value []byte
}

// JSON begins to read a file for which IsJSON holds.
func (f *File) JSON() *JSON { return &JSON{in: f.text, line: 1} }

// Line returns the line that has been reached.
func (j *JSON) Line() int { return j.line }

// Documents calls visit for each value at the top of the file: one, or many as in JSON Lines.
// Here and below, visit must read the value.
func (j *JSON) Documents(visit func() error) error {
	for count := 0; count < MaxRows; count++ {
		if _, err := j.skipSpace(); errors.Is(err, io.EOF) {
			return nil
		}
		if err := visit(); err != nil {
			return err
		}
	}
	return errManyRows
}

// Peek returns the first character of the next value, or 0 if it cannot be read. Reading it then gives the cause.
func (j *JSON) Peek() byte {
	b, _ := j.skipSpace()
	return b
}

// Elements calls visit for each value of a list.
func (j *JSON) Elements(visit func() error) error {
	count := 0
	return j.sequence('[', ']', func() error {
		count++
		if count > MaxRows {
			return errManyRows
		}
		return visit()
	})
}

// Members calls visit for each value of an object, with its name.
func (j *JSON) Members(visit func(name string) error) error {
	count := 0
	return j.sequence('{', '}', func() error {
		count++
		if count > MaxColumns {
			return fmt.Errorf("line %d: an object has more than the limit of %d fields", j.line, MaxColumns)
		}
		quoted, err := j.Value()
		if err != nil {
			return err
		}
		name, isText := Unquote(quoted)
		if quoted[0] != '"' || !isText {
			return j.malformed("a name in double quotes is expected")
		}
		if err := j.expect(':'); err != nil {
			return err
		}
		return visit(name)
	})
}

// Unquote returns the text of a valid JSON value that is a string or null.
func Unquote(value json.RawMessage) (string, bool) {
	if value[0] == '"' && bytes.IndexByte(value, '\\') < 0 && utf8.Valid(value) {
		return string(value[1 : len(value)-1]), true
	}
	var text string
	err := json.Unmarshal(value, &text)
	return text, err == nil
}

func (j *JSON) sequence(opening, closing byte, visit func() error) error {
	err := j.expect(opening)
	for err == nil && j.Peek() != closing {
		err = visit()
		if err == nil && j.Peek() != closing {
			err = j.expect(',')
		}
	}
	if err != nil {
		return err
	}
	return j.expect(closing)
}

// Skip passes over the next value. Of a list, it holds one element at a time.
func (j *JSON) Skip() error {
	skipOne := func() error {
		_, err := j.Value()
		return err
	}
	if j.Peek() == '[' {
		return j.Elements(skipOne)
	}
	return skipOne()
}

// Value returns the next value whole, as valid JSON. It lasts until the next call.
func (j *JSON) Value() (json.RawMessage, error) {
	j.cells++
	if j.cells > MaxCells {
		return nil, fmt.Errorf("the file has more than the limit of %d values", MaxCells)
	}
	j.value = j.value[:0]
	for depth := 0; depth > 0 || len(j.value) == 0; {
		b, err := j.skipSpace()
		if err == nil {
			depth, err = j.copyToken(b, depth)
		}
		if err != nil {
			return nil, j.explain(err)
		}
	}
	if !json.Valid(j.value) {
		return nil, j.malformed("%v", json.Unmarshal(j.value, new(json.RawMessage)))
	}
	return j.value, nil
}

// copyToken adds the token that begins with first to the value, and returns the depth after it.
func (j *JSON) copyToken(first byte, depth int) (int, error) {
	switch first {
	case '"':
		return depth, j.copyString()
	case '[', '{':
		depth++
		if depth > maxJSONDepth {
			return 0, fmt.Errorf("line %d: the JSON is nested deeper than the limit of %d", j.line, maxJSONDepth)
		}
	case ']', '}':
		depth--
		j.value = bytes.TrimSuffix(j.value, []byte(","))
	case ',', ':':
	default:
		return depth, j.copyWord()
	}
	_, err := j.copyByte()
	return depth, err
}

func (j *JSON) copyString() error {
	_, err := j.copyByte()
	for b := byte(0); err == nil && b != '"'; {
		j.copyPlainText()
		b, err = j.copyByte()
		switch b {
		case '\\':
			_, err = j.copyByte()
		case '\n':
			return j.malformed("a string is not closed")
		}
	}
	return err
}

// copyPlainText copies at once as much of a string as is buffered and needs no attention.
func (j *JSON) copyPlainText() {
	text, _ := j.in.Peek(max(min(j.in.Buffered(), MaxCellBytes-len(j.value)), 0))
	length := 0
	for length < len(text) && text[length] != '"' && text[length] != '\\' && text[length] != '\n' {
		length++
	}
	j.value = append(j.value, text[:length]...)
	_, _ = j.in.Discard(length) // it is buffered
}

// copyWord copies a number, true, false or null, and a space so that it cannot run into the next.
func (j *JSON) copyWord() error {
	for {
		if _, err := j.copyByte(); err != nil {
			return err
		}
		if next, _ := j.in.Peek(1); len(next) == 0 || bytes.ContainsAny(next, " \t\n,:[]{}\"/") {
			j.value = append(j.value, ' ')
			return nil
		}
	}
}

func (j *JSON) copyByte() (byte, error) {
	if len(j.value) >= MaxCellBytes {
		return 0, fmt.Errorf("line %d: a value is longer than the limit of %d KiB", j.line, MaxCellBytes>>10)
	}
	b, err := j.in.ReadByte()
	j.value = append(j.value, b)
	return b, err
}

func (j *JSON) expect(wanted byte) error {
	b, err := j.skipSpace()
	if err != nil {
		return j.explain(err)
	}
	if b != wanted {
		return j.malformed("%q is expected", wanted)
	}
	_, err = j.in.Discard(1)
	return err
}

// skipSpace returns, and leaves unread, the next byte that is neither white space nor in a comment.
func (j *JSON) skipSpace() (byte, error) {
	for {
		next, err := j.in.Peek(2)
		switch {
		case len(next) == 0:
			return 0, err
		case string(next) == "//":
			j.skipComment("\n")
		case string(next) == "/*":
			j.skipComment("*/")
		case next[0] == '\n' || next[0] == ' ' || next[0] == '\t':
			j.skipByte()
		default:
			return next[0], nil
		}
	}
}

func (j *JSON) skipComment(end string) {
	j.skipByte()
	for {
		j.skipByte()
		if next, err := j.in.Peek(len(end)); err != nil || string(next) == end {
			for range next {
				j.skipByte()
			}
			return
		}
	}
}

// skipByte leaves an error to the next read, which gets the same.
func (j *JSON) skipByte() {
	if b, _ := j.in.ReadByte(); b == '\n' {
		j.line++
	}
}

func (j *JSON) explain(err error) error {
	if errors.Is(err, io.EOF) {
		return j.malformed("it is cut short")
	}
	return err
}

func (j *JSON) malformed(format string, args ...any) error {
	return fmt.Errorf("line %d: not valid JSON: %s", j.line, fmt.Sprintf(format, args...))
}
