package audit

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// chained returns a fixture with four revisions and ten rows of an earlier release, an hour apart, and a checkpoint of
// them.
func chained(f *fixture) (*fixture, *Checkpoint) {
	for i := range 3 {
		f.reserve("t/#", time.Now().Add(time.Duration(i+1)*time.Hour), "a")
	}
	var rows []policies.Decision
	for i := range 10 {
		rows = append(rows, delivery(fmt.Sprint("t/", i), time.Now().Add(time.Duration(i-10)*time.Hour)))
	}
	f.logAsReleased(rows...)
	c, err := f.Checkpoint(f.tb.Context())
	f.must(err)
	return f, &c
}

func expectBreak(t *testing.T, v Verification, want string) {
	t.Helper()
	if got := fmt.Sprint(v.Problems); v.OK != (want == "") || !strings.Contains(got, want) {
		t.Errorf("ok is %v with the problems %s, want %q", v.OK, got, want)
	}
}

func TestVerifyFindsTamperingWithRowsOfAnEarlierRelease(t *testing.T) {
	const cutDecisions = "DELETE FROM decisions WHERE seq > 8; UPDATE decision_head SET seq = 8, hash = (SELECT hash " +
		"FROM decisions WHERE seq = 8)"
	cases := [][2]string{
		{"SELECT 1", ""},
		{"DELETE FROM decisions WHERE seq = 5", "row 5 is missing"},
		{"DELETE FROM decisions WHERE seq < 4", "rows 1 to 3 are missing"},
		{"DELETE FROM decisions WHERE seq > 8", "rows 9 to 10 are missing"},
		{
			"UPDATE decisions SET seq = 99 WHERE seq = 4; UPDATE decisions SET seq = 4 WHERE seq = 5; UPDATE " +
				"decisions SET seq = 5 WHERE seq = 99", "row 4 does not match",
		},
		{"DELETE FROM decision_row_blocks", "hidden from searches"},
		{cutDecisions, "the tail was cut"},
		{"UPDATE changes SET author = 'x' WHERE revision = 2", "revision 2 does not match"},
		{"UPDATE changes SET filter = 'x' WHERE revision = 2", "revision 2 is hidden"},
		{"DELETE FROM changes WHERE revision = 3", "revision 3 is missing"},
		{
			"DELETE FROM changes WHERE revision = 4; UPDATE head SET revision = 3, hash = (SELECT hash FROM changes " +
				"WHERE revision = 3)", "the tail was cut",
		},
	}
	onEachDatabase(t, func(t *testing.T, open func(testing.TB) *fixture) {
		f, checkpoint := chained(open(t))
		tables := []string{"decisions", "decision_head", "decision_row_blocks", "changes", "head"}
		for _, table := range tables {
			f.exec("CREATE TABLE was_" + table + " AS SELECT * FROM " + table)
		}
		try := func(statements, want string) {
			t.Helper()
			f.exec(strings.Split(statements, "; ")...)
			expectBreak(t, f.verify(checkpoint), want)
			for _, table := range tables {
				f.exec("DELETE FROM "+table, "INSERT INTO "+table+" SELECT * FROM was_"+table)
			}
		}
		for _, c := range cases {
			try(c[0], c[1])
		}
		for column := range strings.FieldsSeq("allowed revision count first_at last_at") {
			try(fmt.Sprintf("UPDATE decisions SET %s = %[1]s - 1 WHERE seq = 5", column), "row 5 does not match")
		}
		for column := range strings.FieldsSeq("node kind client principal topic purpose reason basis detail hash") {
			try(fmt.Sprintf("UPDATE decisions SET %s = 'x' WHERE seq = 5", column), "row 5 does not match")
		}

		// A tail that is cut and grows again is a sound chain, and neither the signed checkpoints' nor the given one's.
		f.exec(strings.Split(cutDecisions, "; ")...)
		f.log(delivery("x", time.Now()), delivery("y", time.Now()), delivery("z", time.Now()))
		expectBreak(t, f.verify(nil), "row 10 is not as signed checkpoint")
		expectBreak(t, f.verify(checkpoint), "row 10 is not as the checkpoint has it")
	})
}

func TestPruningKeepsTheChainCheckable(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, open func(testing.TB) *fixture) {
		// The rows are from before this data folder signed anything, as they are after an upgrade.
		f, checkpoint := chained(open(t))
		f.exec("DELETE FROM signed_checkpoints")
		f.Trail = f.node("")
		prune := func(before time.Time) {
			_, err := f.Decisions.Prune(t.Context(), before)
			f.must(err)
		}
		prune(time.Now().Add(-330 * time.Minute))
		v := f.verify(checkpoint)
		expectBreak(t, v, "")
		if v.Pruned != 5 || v.Decisions != 7 {
			t.Errorf("%d pruned and %d left, want 5, and 5 with a gap and the prune's own row", v.Pruned, v.Decisions)
		}
		if _, caveats, _ := f.Blindness(t.Context(), time.Time{}, time.Time{}); !strings.Contains(fmt.Sprint(caveats),
			"pruned") {
			t.Errorf("the caveats %q hide the pruning", caveats)
		}
		f.exec("DELETE FROM decisions WHERE seq = 6")
		expectBreak(t, f.verify(nil), "row 6 is missing")

		prune(time.Now().Add(-time.Minute))
		expectBreak(t, f.verify(nil), "")
		expectBreak(t, f.verify(checkpoint), "would have kept it")
		f.Retention = time.Minute
		expectBreak(t, f.verify(checkpoint), "")
	})
}
