package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
)

var notInFileNames = regexp.MustCompile(`[^a-z0-9]+`)

func (s *server) profilePath() string { return filepath.Join(s.dir, "cpu.pprof") }

// keepProfile stops s, which writes its profile only then, and names that after the run of t that has just ended.
func (b *bench) keepProfile(s *server, t *trial) error {
	if b.profile == "" || !s.isTelos {
		return nil
	}
	s.stop(syscall.SIGTERM)
	profile, err := os.ReadFile(s.profilePath())
	if err == nil {
		err = os.MkdirAll(b.profile, 0o755)
	}
	if err != nil {
		return err
	}
	name := strings.ToLower(fmt.Sprintf("%s %s window %d round %d", t.label, t.work.title, t.work.Window,
		len(t.samples)))
	return os.WriteFile(filepath.Join(b.profile, notInFileNames.ReplaceAllString(name, "-")+".pprof"), profile, 0o644)
}
