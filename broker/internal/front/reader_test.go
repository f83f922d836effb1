package front

import (
	"fmt"
	"testing"

	"github.com/telos-mqtt/telos/broker/internal/buffers"
)

func TestUpcomingTopicsStayInsideWholePublishPackets(t *testing.T) {
	const a, b = "\x30\x04\x00\x01ax", "\x30\x03\x00\x01b"
	for unread, want := range map[string]string{
		"":                          "[]",
		a + b + a + b:               "[a b a]",
		a + b[:4]:                   "[a]",
		a + "\xc0\x00" + b:          "[a]",
		"\x30\x03\xff\xffz" + b:     "[z b]",
		"\x30\x01\x00" + b:          "[]",
		a + "\x30\xff\xff\xff\xff.": "[a]",
	} {
		c := Conn{reader: reader{buffer: &buffers.Buffer{Bytes: []byte(unread)}}}
		if got := fmt.Sprintf("%s", c.UpcomingTopics(make([][]byte, 0, 3))); got != want {
			t.Errorf("%q gave %s", unread, got)
		}
	}
}
