// Package purposeclient reserves topics and subscribes for purposes on a Telos broker, over paho.golang.
package purposeclient
