package audit

import (
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/internal/testenv"
	"github.com/telos-mqtt/telos/policies"
)

func TestOldRowsAreFoundInADatabaseThatIsNotUTF8(t *testing.T) {
	t.Parallel()
	server := testenv.StartPostgres(t)
	// The UTF-8 bytes of ü happen to be valid EUC_JP, and those of € are not.
	for encoding, room := range map[string]string{"LATIN1": "küche€", "EUC_JP": "küche"} {
		url := server.NewDatabase(t)
		long := room + "/" + strings.Repeat("ü", 130)
		t.Run("before "+encoding, func(t *testing.T) {
			f := newFixture(t, url)
			f.logAsReleased(delivery(room+"/1", time.Now()), delivery(long, time.Now()), delivery("plain", time.Now()))
			f.exec("UPDATE pg_database SET encoding = pg_char_to_encoding('" + encoding + "') " +
				"WHERE datname = current_database()")
		})
		f := newFixture(t, url)
		if !strings.Contains(f.Store.EncodingProblem(), encoding) {
			t.Fatalf("the database is not in %s", encoding)
		}
		f.log(delivery(room+"/€", time.Now()))
		for filter, want := range map[string]int{"#": 4, room + "/#": 3, long: 1, "plain": 1, "+/€": 1, "€/#": 0} {
			selection := Selection{Topics: []policies.Filter{policies.Filter(filter)}}
			if rows := f.pages(Listing{Selection: selection}); len(rows) != want {
				t.Errorf("%s: %q finds %d rows, want %d", encoding, filter, len(rows), want)
			}
		}
		if v := f.verify(nil); !v.OK || v.Decisions != 4 {
			t.Errorf("%s: %+v", encoding, v)
		}
	}
}
