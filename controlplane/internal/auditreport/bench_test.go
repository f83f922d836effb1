package auditreport

import (
	"io"
	"testing"

	"github.com/telos-mqtt/telos/policies"
)

func BenchmarkReportsAmongAMillionDevices(b *testing.B) {
	f := newFixture(b)
	f.addFleet(1_000_000, func(int) string { return "ads" })
	_, err := f.Seal(b.Context())
	f.must(err)
	one := policies.Filter(car(4711) + "/#")
	f.change(policies.Withdraw, one, "marketing")
	for _, c := range []struct {
		name   string
		drawUp func() Document
	}{
		{"access of one car", func() Document { return f.access(one) }},
		{"access of a misspelt car", func() Document { return f.access("cras/0004711/#") }},
		{"withdrawal of one car", func() Document { return f.withdrawal(one, "marketing", 0) }},
		{"access of all", func() Document { return f.access() }},
	} {
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				report := c.drawUp()
				err := Write(io.Discard, report, JSON)
				report.Close()
				if err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
