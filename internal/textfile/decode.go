package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// How files begin that are not text.
const (
	zipMark       = "PK\x03\x04"
	oldOfficeMark = "\xd0\xcf\x11\xe0"
)

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// Decode returns data as UTF-8 with "\n" line ends and no byte-order mark. It
// reads UTF-8, UTF-16 and UTF-32. It refuses a legacy code page, since it could
// not say which one it assumed; Open can.
func Decode(data []byte) (string, error) {
	if bytes.HasPrefix(data, []byte(zipMark)) || bytes.HasPrefix(data, []byte(oldOfficeMark)) {
		return "", errors.New(`this is a workbook or an archive, not text; save it as UTF-8 text`)
	}
	text, err := toUTF8(data)
	if err != nil {
		return "", err
	}
	// DOS tools end a file with Ctrl-Z.
	text = lineEnds.Replace(strings.TrimSuffix(strings.TrimLeft(text, "\ufeff"), "\x1a"))
	if !utf8.ValidString(text) || strings.ContainsRune(text, 0) {
		return "", firstFault(text)
	}
	return text, nil
}

func firstFault(text string) error {
	for i, line := range strings.Split(text, "\n") {
		if strings.ContainsRune(line, 0) {
			return fmt.Errorf("line %d holds a NUL byte, so this is not a text file", i+1)
		}
		if !utf8.ValidString(line) {
			return fmt.Errorf("line %d is not UTF-8 (it may be in a Windows code page); save the file as UTF-8", i+1)
		}
	}
	return nil
}

// wideForm is UTF-16 or UTF-32 in one byte order.
type wideForm struct {
	decode func([]byte, binary.ByteOrder) (string, error)
	order  binary.ByteOrder
}

// wideFormOf goes by the byte-order mark or, without one, by the zero byte beside a first ASCII character.
func wideFormOf(data []byte) (form wideForm, isWide bool) {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	switch {
	case starts("\xff\xfe\x00\x00"):
		return wideForm{fromUTF32, binary.LittleEndian}, true
	case starts("\x00\x00\xfe\xff"):
		return wideForm{fromUTF32, binary.BigEndian}, true
	case starts("\xff\xfe"), len(data) > 1 && data[0] != 0 && data[1] == 0:
		return wideForm{fromUTF16, binary.LittleEndian}, true
	case starts("\xfe\xff"), len(data) > 1 && data[0] == 0 && data[1] != 0:
		return wideForm{fromUTF16, binary.BigEndian}, true
	}
	return wideForm{}, false
}

func toUTF8(data []byte) (string, error) {
	if form, isWide := wideFormOf(data); isWide {
		return form.decode(data, form.order)
	}
	return string(data), nil
}

func fromUTF16(data []byte, order binary.ByteOrder) (string, error) {
	broken := errors.New("the file begins as UTF-16 but is cut short or damaged; save it again as UTF-8")
	if len(data)%2 != 0 {
		return "", broken
	}
	var text strings.Builder
	for ; len(data) > 0; data = data[2:] {
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) {
			if data = data[2:]; len(data) == 0 {
				return "", broken
			}
			if r = utf16.DecodeRune(r, rune(order.Uint16(data))); r == utf8.RuneError {
				return "", broken
			}
		}
		text.WriteRune(r)
	}
	return text.String(), nil
}

func fromUTF32(data []byte, order binary.ByteOrder) (string, error) {
	var text strings.Builder
	for ; len(data) > 0; data = data[4:] {
		if len(data) < 4 || !utf8.ValidRune(rune(order.Uint32(data))) {
			return "", errors.New("the file begins as UTF-32 but is cut short or damaged; save it again as UTF-8")
		}
		text.WriteRune(rune(order.Uint32(data)))
	}
	return text.String(), nil
}
