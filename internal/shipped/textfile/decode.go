package textfile

import "github.com/telos-mqtt/telos/policies/plaintext"

// How the workbooks of Excel begin: .xlsx and the older .xls.
const (
	zipMark       = "PK\x03\x04"
	oldOfficeMark = "\xd0\xcf\x11\xe0"
)

// Decode returns a small file as UTF-8 with "\n" line ends, by the same rules as a policy's source. It refuses a
// legacy code page, since it could not say which one it assumed; Open can.
func Decode(data []byte) (string, error) { return plaintext.Decode(data) }
