// Package bench has the command that puts a load on an MQTT broker and checks every message.
package bench
