package xlsx

import (
	"bufio"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"
)

// maxTokenBytes limits one tag or run of text, which the XML decoder holds whole.
const maxTokenBytes = 1 << 20

var errLongToken = fmt.Errorf("a cell or tag of the workbook is longer than the limit of %d MiB", maxTokenBytes>>20)

func damaged(format string, args ...any) error {
	return fmt.Errorf("the workbook is damaged (%s); save it again", fmt.Sprintf(format, args...))
}

// part is one XML file of a workbook.
type part struct {
	name    string
	in      *bufio.Reader
	decoder *xml.Decoder
	taken   int // bytes of the present token
	depth   int
}

// open counts a part against the limit before it is unpacked. The zip reader fails if it holds more than it declares.
func (w *Workbook) open(name string, most uint64) (*part, error) {
	file := w.files[strings.ToLower(name)]
	if file == nil {
		return nil, damaged("it lacks %.100q", name)
	}
	if file.UncompressedSize64 > most {
		return nil, fmt.Errorf("%.100q in the workbook unpacks to more than the limit of %d MiB; save the sheet as CSV",
			name, most>>20)
	}
	w.unpacked += file.UncompressedSize64
	if w.unpacked > MaxUnpackedBytes {
		return nil, errUnpacked
	}
	content, err := file.Open() // it reads from memory, so there is nothing to close
	if err != nil {
		return nil, damaged("%.100q: %v", name, err)
	}
	p := &part{name: name, in: bufio.NewReader(content)}
	p.decoder = xml.NewDecoder(p)
	return p, nil
}

// ReadByte feeds the decoder.
func (p *part) ReadByte() (byte, error) {
	p.taken++
	if p.taken > maxTokenBytes {
		return 0, errLongToken
	}
	return p.in.ReadByte()
}

// Read makes a part an io.Reader. The decoder prefers ReadByte.
func (p *part) Read(into []byte) (int, error) { return p.in.Read(into) }

// token returns io.EOF only after a whole document. It takes raw tokens, for which the decoder keeps no stack.
func (p *part) token() (xml.Token, error) {
	p.taken = 0
	token, err := p.decoder.RawToken()
	switch token.(type) {
	case xml.StartElement:
		p.depth++
	case xml.EndElement:
		p.depth--
	}
	if err == nil || errors.Is(err, errLongToken) || errors.Is(err, io.EOF) && p.depth == 0 {
		return token, err
	}
	return nil, damaged("%.100q: %.100s", p.name, err.Error())
}

// each calls visit with every opening tag.
func (p *part) each(visit func(xml.StartElement) error) error {
	for {
		token, err := p.token()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if tag, opens := token.(xml.StartElement); opens {
			err = visit(tag)
		}
		if err != nil {
			return err
		}
	}
}

// content reads to the end of the cell or shared string that has just opened.
// It returns its value, without phonetic hints, and whether it has a formula but no result.
func (p *part) content() (text string, uncalculated bool, err error) {
	var (
		value                             []byte
		inValue, phonetic, formula, found bool
	)
	for outside := p.depth - 1; p.depth > outside; {
		token, err := p.token()
		switch token := token.(type) {
		case xml.StartElement:
			name := token.Name.Local
			phonetic, formula = phonetic || name == "rPh", formula || name == "f"
			inValue = !phonetic && (name == "v" || name == "t")
		case xml.EndElement:
			inValue, phonetic = false, phonetic && token.Name.Local != "rPh"
		case xml.CharData:
			if inValue {
				value, found = append(value, token...), true
			}
		}
		if len(value) > maxTokenBytes {
			err = errLongToken
		}
		if err != nil {
			return "", false, err
		}
	}
	return unescape(string(value)), formula && !found, nil
}

func attribute(tag xml.StartElement, name string) string {
	for _, a := range tag.Attr {
		if a.Name.Local == name {
			return a.Value
		}
	}
	return ""
}

func isTrue(value string) bool { return value == "1" || value == "true" }
