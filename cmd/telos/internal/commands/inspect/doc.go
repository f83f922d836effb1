// Package inspect has the commands that ask what a server does and why: explain, clients and changes.
package inspect
