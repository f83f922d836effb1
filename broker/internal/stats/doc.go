// Package stats holds the broker's counters and gauges, which Prometheus metrics and $SYS topics both read.
package stats
