//go:build !linux

package testenv

import "os/exec"

func runAsPostgres(*exec.Cmd) error { return nil }

func giveToPostgres(string) error { return nil }
