// Package sums adds up the deliveries of a part of the decision log ahead of time, so that a chart of a fleet's
// day reads a few numbers for each part instead of its millions of rows.
package sums

import (
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
)

// Route leads from topics through a purpose to a recipient.
type Route restapi.Route

// Grain says how finely routes are told apart. From 1 up it is the number of topic levels. Where there would be
// too many routes, a coarser grain merges them, and so every count stays exact.
type Grain int

// The grains below one topic level.
const (
	AllClients Grain = 0  // the first level, with all recipients as one
	AllTopics  Grain = -1 // by purpose alone
)

// At returns the route that r is a part of at a grain. Merged recipients have the client "*".
func (r Route) At(g Grain) Route {
	if g <= AllClients {
		r.Client, r.Principal = "*", ""
	}
	if g <= AllTopics {
		r.Topic = "#"
	} else if stem, cut := Stem(r.Topic, g); cut {
		r.Topic = stem + "#"
	}
	return r
}

// Stem returns what all topics on the same route as topic begin with, and whether that is less than a whole topic.
func Stem(topic string, g Grain) (stem string, cut bool) {
	if g <= AllTopics {
		return "", true
	}
	end := 0
	for range max(g, 1) {
		next := strings.IndexByte(topic[end:], '/')
		if next < 0 {
			return topic, false
		}
		end += next + 1
	}
	return topic[:end], true
}
