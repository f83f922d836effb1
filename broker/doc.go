// Package broker is an MQTT broker that sends a message only where a policies.Snapshot allows it.
package broker
