package audit

import (
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

func TestAPartOfThePastExplainsAsTheWholeDoes(t *testing.T) {
	long := strings.Repeat("x", 600)
	filters := strings.Fields("# +/# a a/# a/+ a/b a/b/# +/b a/+/c a//c / /# $s/# a0 é/+ " + long + "/# a/" + long)
	topics := strings.Fields("a a/b a/b/c a//c / $s/b a0 é/b z " + long + " a/" + long)
	kinds := strings.Fields("reserve reserve reserve unreserve withdraw withdraw lift principal delete_principal " +
		"presubscribe")
	names := []string{"", "ann", `an"<n`}
	onEachDatabase(t, func(t *testing.T, open func(testing.TB) *fixture) {
		f, random := open(t), rand.New(rand.NewPCG(3, 4))
		const changes = 90
		for i := range changes {
			c := policies.Change{Kind: policies.ChangeKind(kinds[random.IntN(len(kinds))])}
			purposes := []policies.Purpose{policies.Purpose("ab"[i%2:][:1])}
			switch {
			case i == 60:
				c.Kind = policies.Clear
			case i == 30:
				c = policies.Change{Kind: policies.SetSetting, Key: "strict", Value: "true"}
			case i == 20:
				roles := map[string]policies.Role{"r": {Subscribe: []string{"a/#"}, Purposes: []policies.Purpose{"a"}}}
				c = policies.Change{Kind: policies.SetPolicy,
					Policy: &policies.Policy{Hierarchy: &policies.Hierarchy{}, Roles: roles}}
			case strings.HasSuffix(string(c.Kind), "principal"):
				c.Principal, c.Roles = names[1+random.IntN(2)], []string{"r"}
			default:
				c.Filter, c.Allow, c.Purposes, c.Client = policies.Filter(filters[random.IntN(len(filters))]), purposes,
					purposes, "c"
			}
			f.change(store.Record{Change: c})
		}
		for revision := range uint64(changes) {
			whole, err := f.Ledger.SnapshotAt(t.Context(), revision)
			f.must(err)
			for range 3 {
				topic, id := topics[random.IntN(len(topics))],
					policies.Identity{Principal: names[random.IntN(3)], Local: true}
				scope := policies.Filter(topic)
				if wider := policies.Filter(filters[random.IntN(len(filters))]); wider.Matches(topic) {
					scope = wider
				}
				part, err := f.Ledger.SnapshotOf(t.Context(), revision,
					ledger.Concern{Topics: scope, Rights: true, Principal: id.Principal})
				f.must(err)
				got, want := part.ExplainFor(id, "c", topic, "a", dawn), whole.ExplainFor(id, "c", topic, "a", dawn)
				if !reflect.DeepEqual(got, want) {
					t.Fatalf("%.20q in %.20q at revision %d:\n got %+v\nwant %+v", topic, scope, revision, got, want)
				}
			}
		}

		// An entry that cannot be decoded shows whether it is read.
		f.reserve("other/1", time.Time{}, "a")
		revision := f.Ledger.State().Revision()
		f.reserve("a", time.Time{}, "a")
		f.exec("UPDATE changes SET body = 'damaged' WHERE filter = 'other/1'")
		for topic, readsIt := range map[policies.Filter]bool{"other/2": false, "other/1": true} {
			if _, err := f.Ledger.SnapshotOf(t.Context(), revision,
				ledger.Concern{Topics: topic}); (err != nil) != readsIt {
				t.Errorf("%s: %v", topic, err)
			}
		}
	})
}
