// Package plaintext reads a policy's source, or any other text, however an editor saved it.
package plaintext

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

// NormalizeLineEnds returns text with "\n" for each line end of Windows or the classic Mac OS.
func NormalizeLineEnds(text string) string { return lineEnds.Replace(text) }

// Decode returns data as UTF-8 with "\n" line ends and no byte-order mark. It reads UTF-8, UTF-16 and UTF-32. It
// refuses a legacy code page, since it would have to guess which one it is.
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

// WideDecoder returns a function that turns UTF-16 or UTF-32 into UTF-8, or nil if a text that begins with start is
// neither. It goes by the byte-order mark or, without one, by the zero byte beside a first ASCII character.
func WideDecoder(start []byte) func([]byte) (string, error) {
	begins := func(mark string) bool { return bytes.HasPrefix(start, []byte(mark)) }
	switch {
	case begins("\xff\xfe\x00\x00"):
		return func(data []byte) (string, error) { return fromUTF32(data, binary.LittleEndian) }
	case begins("\x00\x00\xfe\xff"):
		return func(data []byte) (string, error) { return fromUTF32(data, binary.BigEndian) }
	case begins("\xff\xfe"), len(start) > 1 && start[0] != 0 && start[1] == 0:
		return func(data []byte) (string, error) { return fromUTF16(data, binary.LittleEndian) }
	case begins("\xfe\xff"), len(start) > 1 && start[0] == 0 && start[1] != 0:
		return func(data []byte) (string, error) { return fromUTF16(data, binary.BigEndian) }
	}
	return nil
}

func toUTF8(data []byte) (string, error) {
	decode := WideDecoder(data)
	if decode == nil {
		return string(data), nil
	}
	return decode(data)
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
			data = data[2:]
			if len(data) == 0 {
				return "", broken
			}
			r = utf16.DecodeRune(r, rune(order.Uint16(data)))
			if r == utf8.RuneError {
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
