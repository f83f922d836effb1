// Package scenarios is the one table of decisions that the snapshot, Rego, REST and MQTT must all agree on.
package scenarios
