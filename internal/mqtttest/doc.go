// Package mqtttest is a packet-level MQTT 3.1, 3.1.1 and 5 client for tests,
// which sends anything and accepts only what the specifications let a server send.
package mqtttest
