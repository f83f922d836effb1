// Package bulk reads files of many reservations or principals, and writes reservations in a form that it reads back.
// It only parses and checks. Package service makes the changes.
package bulk
