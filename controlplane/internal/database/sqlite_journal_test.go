package database

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestTheJournalThatAReaderHeldUpIsCopiedByNoCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := openIn(t, t.TempDir())
		write := func(statement string) (pages, copied int) {
			defer db.QueueToWrite()()
			_, err := db.ExecContext(t.Context(), statement)
			must(t, err)
			must(t, db.QueryRowContext(t.Context(), "PRAGMA wal_checkpoint(NOOP)").Scan(new(int), &pages, &copied))
			return pages, copied
		}
		letKeeperWork := func() {
			time.Sleep(2 * journalRest)
			synctest.Wait()
		}
		const short = "INSERT INTO filler VALUES (1)"
		write("CREATE TABLE filler (x)")
		backup, err := db.Dump(t.Context())
		must(t, err)
		write("INSERT INTO filler VALUES (zeroblob(10e6))")
		letKeeperWork()
		backup.Close()
		if pages, copied := write(short); pages-copied < 2*longJournal {
			t.Errorf("after the backup and one commit, %d of %d pages are copied", copied, pages)
		}
		letKeeperWork()
		if pages, _ := write(short); pages > fewPages {
			t.Errorf("the journal still has %d pages", pages)
		}
	})
}
