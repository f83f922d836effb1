// Package archive is where sealed segments and signed checkpoints go: a folder, or a bucket of S3.
package archive
