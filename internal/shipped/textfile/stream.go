package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"

	"github.com/telos-mqtt/telos/policies/plaintext"
)

const chunkBytes = 32 << 10

var (
	openingFence = regexp.MustCompile("\\A\\s*```\\w*[ \\t]*\\n")
	fence        = regexp.MustCompile("(?m)^[ \\t]*```\\w*[ \\t]*$")
)

// decoder turns a stream of text into UTF-8 with "\n" line ends, a chunk at a time.
type decoder struct {
	in *bufio.Reader
	// named is the encoding that the user gave. Without one, what is not UTF-8 may be taken for Windows-1252.
	named      string
	assumption string
	fenced     bool // the text was copied out of Markdown with its code fence
	begun      bool
	lines      int // before the present chunk
	unread     string
	err        error
}

func newDecoder(in *bufio.Reader, start []byte, name string) (*decoder, error) {
	codePage, err := encodingNamed(name)
	if err != nil {
		return nil, err
	}
	// What the file says of itself counts for more than what the user believes.
	decodeWide := plaintext.WideDecoder(start)
	switch {
	case decodeWide != nil:
		return &decoder{in: bufio.NewReaderSize(&wideReader{in: in, decode: decodeWide}, chunkBytes)}, nil
	case codePage == nil || bytes.HasPrefix(start, []byte("\ufeff")):
		return &decoder{in: in}, nil
	default:
		return &decoder{in: bufio.NewReaderSize(codePage.NewDecoder().Reader(in), chunkBytes), named: name}, nil
	}
}

// encodingNamed returns nil for "".
func encodingNamed(name string) (encoding.Encoding, error) {
	if name == "" {
		return nil, nil
	}
	windowsNames := map[string]string{"cp932": "shift_jis", "cp936": "gbk", "cp949": "euc-kr", "cp950": "big5",
		"macroman": "macintosh"}
	if usual, found := windowsNames[strings.ToLower(name)]; found {
		name = usual
	}
	if found, err := htmlindex.Get(name); err == nil && found != encoding.Replacement {
		return found, nil
	}
	if found, err := ianaindex.IANA.Encoding(name); err == nil && found != nil {
		return found, nil
	}
	return nil, fmt.Errorf("%.40q is not an encoding such as utf-8, windows-1252, windows-1251, macintosh or shift_jis",
		name)
}

func (d *decoder) Read(into []byte) (int, error) {
	for d.unread == "" && d.err == nil {
		d.unread, d.err = d.next()
	}
	if d.unread == "" {
		return 0, d.err
	}
	n := copy(into, d.unread)
	d.unread = d.unread[n:]
	return n, nil
}

func (d *decoder) next() (string, error) {
	chunk, end := d.in.Peek(chunkBytes)
	switch {
	case end == nil:
		chunk = chunk[:cutAt(chunk)]
	case errors.Is(end, io.EOF):
		chunk = bytes.TrimSuffix(chunk, []byte("\x1a")) // DOS tools end a file with Ctrl-Z
	default:
		return "", end
	}
	text := string(chunk)
	_, _ = d.in.Discard(len(chunk)) // they are in the buffer
	if strings.Contains(text, "\r") {
		text = plaintext.NormalizeLineEnds(text)
	}
	if !d.begun {
		text = strings.TrimLeft(text, "\ufeff")
		d.begun, d.fenced = true, openingFence.MatchString(text)
	}
	if d.fenced && strings.Contains(text, "```") {
		text = fence.ReplaceAllString(text, "")
	}
	text, err := d.check(text)
	if err != nil {
		return "", err
	}
	d.lines += strings.Count(text, "\n")
	return text, end
}

// cutAt ends a chunk after a line if it can, and never inside a character or a line end.
func cutAt(chunk []byte) int {
	if i := bytes.LastIndexByte(chunk, '\n'); i >= 0 {
		return i + 1
	}
	for i := len(chunk) - 1; i >= 0; i-- {
		if chunk[i] == ' ' || chunk[i] == ',' || chunk[i] == ';' {
			return i + 1
		}
	}
	cut := len(chunk) - 1
	for cut > len(chunk)-utf8.UTFMax && (!utf8.RuneStart(chunk[cut]) || chunk[cut-1] == '\r') {
		cut--
	}
	return cut
}

func (d *decoder) check(text string) (string, error) {
	if i := strings.IndexByte(text, 0); i >= 0 {
		return "", fmt.Errorf("line %d holds a NUL byte, so this is not a text file", d.lineOf(text, i))
	}
	if d.named == "" {
		return d.mend(text)
	}
	// A decoder puts this character for what it cannot read.
	if i := strings.IndexRune(text, utf8.RuneError); i >= 0 {
		return "", fmt.Errorf("line %d is not in the encoding %s", d.lineOf(text, i), d.named)
	}
	return text, nil
}

func (d *decoder) lineOf(text string, offset int) int {
	return d.lines + 1 + strings.Count(text[:offset], "\n")
}

// wideReader turns a stream of UTF-16 or UTF-32 into UTF-8.
type wideReader struct {
	in     *bufio.Reader
	decode func([]byte) (string, error)
	unread strings.Reader
}

func (w *wideReader) Read(into []byte) (int, error) {
	if w.unread.Len() > 0 {
		return w.unread.Read(into)
	}
	chunk, end := w.in.Peek(chunkBytes)
	if end != nil && !errors.Is(end, io.EOF) {
		return 0, end
	}
	text, err := w.decode(chunk)
	if err != nil && end == nil { // the chunk may end with the first half of a pair of UTF-16
		chunk = chunk[:len(chunk)-2]
		text, err = w.decode(chunk)
	}
	if err != nil {
		return 0, err
	}
	_, _ = w.in.Discard(len(chunk)) // they are in the buffer
	w.unread.Reset(text)
	return w.unread.Read(into)
}
