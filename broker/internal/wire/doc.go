// Package wire holds MQTT's packets as the broker sees them, and the codec for those that carry or acknowledge
// messages.
package wire
