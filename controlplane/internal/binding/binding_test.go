package binding

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

type arguments struct {
	Filter   string            `json:"filter" query:"filter,filter"`
	Password string            `json:"password"`
	Allow    []string          `json:"allow" query:"allow"`
	Modules  map[string]string `json:"modules"`
	Topics   []policies.Filter `json:"-" query:"topic"`
	Limit    uint64            `json:"-" query:"limit"`
	Since    time.Time         `json:"-" query:"since"`
}

type request struct {
	In     arguments `inner:"true"`
	DryRun bool      `query:"dry_run"`
}

func bind(body, query string) (r request, err error) {
	err = JSON(&r, []byte(body))
	if err == nil {
		err = Query(&r, query)
	}
	return r, err
}

func TestValuesReachTheirFields(t *testing.T) {
	noon := time.Date(2030, 1, 31, 12, 0, 0, 0, time.UTC)
	for _, c := range []struct {
		body, query string
		want        request
	}{
		{`{"filter": "a/HASH", "allow": ["x"]}`, "", request{In: arguments{Filter: "a/HASH", Allow: []string{"x"}}}},
		{"{}", "filter=PLUS/%2B/HASH&limit=7", request{In: arguments{Filter: "+/+/#", Limit: 7}}},
		{"{}", "allow=x,y&allow=z", request{In: arguments{Allow: []string{"x", "y", "z"}}}},
		{"{}", "topic=a,b&topic=HASH&topic=%23", request{In: arguments{Topics: []policies.Filter{"a,b", "#"}}}},
		{"{}", "since=2030-01-31T14:00:00+02:00", request{In: arguments{Since: noon}}},
		{"{}", "dry_run", request{DryRun: true}},
		{"{}", "dry_run=false", request{}},
	} {
		got, err := bind(c.body, c.query)
		got.In.Since = got.In.Since.UTC()
		if err != nil || !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s ?%s: got %+v, %v", c.body, c.query, got, err)
		}
	}
}

func TestWhatWouldBeDroppedIsRefusedByName(t *testing.T) {
	var manyTopics strings.Builder
	for i := range mostFilters + 1 {
		fmt.Fprint(&manyTopics, "&topic=", i)
	}
	for _, c := range []struct{ body, query, field, says string }{
		{`{"Allow": []}`, "", "Allow", "the known ones are filter, password, allow, modules"},
		{`{"dry_run": true}`, "", "dry_run", "unknown field"},
		{`{"allow": ["x"], "allow": []}`, "", "allow", "given twice"},
		{`{"modules": {"a": "", "a": ""}}`, "", "a", "given twice"},
		{`{"allow": "x"}`, "", "allow", "a list of strings"},
		{`{"password": ["hunter2"]}`, "", "password", "must be a string"},
		{`{} {"allow": []}`, "", "", "malformed"},
		{"{\n\"allow\": [,]}", "", "", "malformed at line 2"},
		{`["allow"]`, "", "", "a JSON object"},
		{`{"allow": [` + strings.Repeat(`"",`, mostValues) + `""]}`, "", "", "limit of 100000 values"},
		{`{"filter": "a"}`, "filter=b", "filter", "given twice"},
		{"{}", "limit=1&limit=2", "limit", "given twice"},
		{"{}", "dryrun", "dryrun", "unknown query parameter"},
		{"{}", "dry_run=maybe", "dry_run", "true or false"},
		{"{}", "limit=9223372036854775808", "limit", "a whole number"},
		{"{}", "since=today", "since", "a time such as"},
		{"{}", "filter=", "filter", "write HASH or %23"},
		{"{}", "filter=a/+/b", "filter", "write PLUS or %2B"},
		{"{}", "allow=%00", "allow", "without NUL"},
		{"{}", "allow=%zz", "", "malformed"},
		{"{}", manyTopics.String(), "topic", "more than 100 times"},
	} {
		_, err := bind(c.body, c.query)
		refusal, ok := errors.AsType[*policies.Refusal](err)
		if !ok || refusal.Kind != policies.Invalid || refusal.Field != c.field ||
			!strings.Contains(refusal.Message, c.says) || strings.Contains(refusal.Message, "hunter2") {
			t.Errorf("%.50s ?%.50s: got %#v, want %q about %q", c.body, c.query, err, c.says, c.field)
		}
	}
}

func TestCommasInAStringAreNotValues(t *testing.T) {
	_, err := bind(`{"password": "\"`+strings.Repeat(",", mostValues+1)+`"}`, "")
	if err != nil {
		t.Error(err)
	}
}
