// Package pemfile reads certificates and keys, in whatever text encoding an editor has saved them.
package pemfile
