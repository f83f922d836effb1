// Package tally gathers decisions on their way to the decision log, and counts equal ones together.
//
// One write to a subscriber may hold a thousand messages on a few topics. The log then gets one decision for each
// topic, with a count.
package tally
