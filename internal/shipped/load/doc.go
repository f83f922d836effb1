// Package load drives a closed-loop load against any MQTT 3.1.1 broker and accounts for every message.
package load
