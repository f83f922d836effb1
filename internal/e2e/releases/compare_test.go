package releases

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"testing"
)

// differences lists where got departs from the released JSON value. Objects may have gained fields.
func differences(where string, released, got any) (found []string) {
	switch released := released.(type) {
	case nil:
		return nil
	case map[string]any:
		object, _ := got.(map[string]any)
		for _, name := range slices.Sorted(maps.Keys(released)) {
			found = append(found, differences(where+"."+name, released[name], object[name])...)
		}
		return found
	case []any:
		list, isList := got.([]any)
		if !isList || len(list) != len(released) {
			break
		}
		for i := range released {
			found = append(found, differences(fmt.Sprintf("%s[%d]", where, i), released[i], list[i])...)
		}
		return found
	default:
		if released == got {
			return nil
		}
	}
	was, _ := json.Marshal(released) // both came from JSON
	is, _ := json.Marshal(got)
	return []string{fmt.Sprintf("%s was %.600s, and is %.600s", where, was, is)}
}

// without removes the fields with these names, at any depth.
func without(value any, names ...string) any {
	switch value := value.(type) {
	case map[string]any:
		for name, field := range value {
			without(field, names...)
			if slices.Contains(names, name) {
				delete(value, name)
			}
		}
	case []any:
		for _, item := range value {
			without(item, names...)
		}
	}
	return value
}

func TestDifferences(t *testing.T) {
	t.Parallel()
	const released = `{"a": [1, {"b": false}], "c": []}`
	for got, want := range map[string]int{
		released: 0,
		`{"a": [1, {"b": false, "new": 1}], "c": []}`: 0,
		`{"a": [1, {}], "c": []}`:                     1,
		`{"a": ["1", {"b": true}], "c": []}`:          2,
		`{"a": [1], "c": [1]}`:                        2,
		`{"a": [1, {"b": false}], "c": null}`:         1,
	} {
		var before, after any
		must(t, json.Unmarshal([]byte(released), &before))
		must(t, json.Unmarshal([]byte(got), &after))
		if found := differences("", before, after); len(found) != want {
			t.Errorf("%s: found %q, want %d differences", got, found, want)
		}
	}
}
