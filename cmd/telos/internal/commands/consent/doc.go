// Package consent has the commands that record consent: reserve, withdraw, reservations and presubscribe.
package consent
