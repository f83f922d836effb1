// Package demo plays the car-sharing story against a server, with real MQTT clients.
package demo
