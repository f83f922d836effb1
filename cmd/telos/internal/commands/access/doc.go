// Package access has the commands that say who may log in: principals and tokens.
package access
