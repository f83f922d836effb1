// Package topictree is a mutable tree keyed by topic filters or topics, for subscriptions and retained messages.
package topictree
