// Package front runs each connection through mochi, and is the only package that knows mochi and its flaws.
package front
