// Package identity finds out who an MQTT client or a REST caller is.
package identity
