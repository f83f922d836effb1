// Package unreserved keeps a bounded sample of the topics that carry messages although nobody has reserved them. It
// shows an operator what strict mode would stop.
package unreserved
