package command

import (
	"fmt"
	"testing"
)

func TestCondensedPropertiesReadAsTheyAllWould(t *testing.T) {
	p := Parser{Syntax: Syntax{}.WithDefaults()}
	for _, properties := range [][]string{nil, {"a"}, {"A", " a ", "a"}, {"a", "A", "b", "c"}, {"*", "a", "b"},
		{"a", "a", "", "b"}} {
		few := Condense(properties)
		for _, filter := range []string{"t", "!AP/t{a}", "!AP/t{b}"} {
			if got, want := fmt.Sprint(p.Subscribe(filter, few)), fmt.Sprint(p.Subscribe(filter,
				properties)); got != want || len(few) > 2 {
				t.Errorf("%s with %q, condensed to %q, gives %s; want %s", filter, properties, few, got, want)
			}
		}
	}
}
