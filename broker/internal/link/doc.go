// Package link accepts TCP, TLS and WebSocket connections and makes writing to them never block.
package link
