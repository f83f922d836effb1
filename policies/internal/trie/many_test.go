package trie

import (
	"testing"

	"github.com/telos-mqtt/telos/policies/internal/pmap"
)

func TestFollowManyEndsAtTheDeepestFilterWithoutPlus(t *testing.T) {
	var tree Tree[string]
	for _, filter := range []string{"a/#", "a/b", "a/b/c/#", "a/+/d", "/"} {
		tree = tree.With(pmap.NewEdit(), filter, &filter)
	}
	want := map[string]string{
		"a": "a/#", "a/b": "a/b", "a/b/c": "a/b/c/#", "a/b/c/d/e": "a/b/c/#", "a/b/d": "a/#", "/": "/",
		"": "", "x/y": "", "\xff/#": "",
	}
	var topics [][]byte
	for topic := range want {
		topics = append(topics, []byte(topic))
	}
	deepest := make([]*string, len(topics))
	tree.FollowMany(topics, deepest)
	for i, topic := range topics {
		got := ""
		if deepest[i] != nil {
			got = *deepest[i]
		}
		if got != want[string(topic)] {
			t.Errorf("%q led to %q", topic, got)
		}
	}
}
