package audit

import (
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/policies"
)

// slowDisk is a Broker that has overwritten every filter's messages in time, but for those of "large/#".
type slowDisk struct{ noticeBoard }

func (slowDisk) Erase(filter policies.Filter) (policies.Erased, error) {
	return policies.Erased{Overwriting: filter == "large/#"}, nil
}

func TestErasureSaysWhenPayloadsAreStillReadable(t *testing.T) {
	f := newFixture(t, "")
	f.must(f.Attach(t.Context(), slowDisk{}))
	for filter, want := range map[string]bool{"small/#": false, "large/#": true} {
		view, err := f.Erase(t.Context(), "admin", ErasureRequest{Filter: filter})
		f.must(err)
		if strings.Contains(strings.Join(view.Warnings, " "), "can still be read from broker.db") != want {
			t.Errorf("erasing %s warns %q", filter, view.Warnings)
		}
	}
}
