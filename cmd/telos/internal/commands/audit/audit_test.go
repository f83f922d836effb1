package audit

import (
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
)

func TestARowCannotFakeAColumnOrALine(t *testing.T) {
	const text = "a\tb\nc"
	row := restapi.Decision{Kind: text, Client: text, Topic: text, Purpose: text, Detail: text}
	var out strings.Builder
	new(auditCall).sayRow(&out, row)
	got := out.String()
	if strings.Count(got, "\n") != 1 || strings.Count(got, "\t") != strings.Count(auditHeader, "\t") {
		t.Errorf("the row is printed as %q", got)
	}
}
