package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
	mq "github.com/telos-mqtt/telos/internal/mqtttest"
)

// smallDisk returns a folder on a disk of its own.
// Only root can make one; TestFullDiskShowsInReadinessAndBackup needs none.
func smallDisk(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size=64m"); err != nil {
		t.Skipf("SKIPPED: this test needs the right to mount a tmpfs: %v", err)
	}
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	return dir
}

// fill takes all the room that is left on a small disk, until free is called.
func fill(t *testing.T, disk string) (free func()) {
	t.Helper()
	file, err := os.OpenFile(filepath.Join(disk, "filler"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	must(t, err)
	defer file.Close()
	for block := make([]byte, 1<<20); err == nil; {
		_, err = file.Write(block)
	}
	contains(t, "the end of filling", err.Error(), "no space")
	return func() { must(t, os.Remove(file.Name())) }
}

func TestRestartOnAFullDiskDeliversAndNamesTheCause(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t)
	s := newStage(t, harness.New(t), mq.V5)
	s.Data = filepath.Join(disk, "data")
	s.Start()
	s.Reserve(s.at("~/#"), "a", "")
	s.client().Retain(s.at("~/kept"), "kept")

	var free func()
	for _, end := range []func(){s.Stop, s.Kill, s.Kill} {
		end()
		free = fill(t, disk)
		s.Start()
		fill(t, disk)
		sub := s.subscriber("!AP/~/HASH{a}")
		s.publish("~/live", "live")
		sub.Expect("kept", "live")
		s.expectRefused(sub, "!AP/~/x{b}")
		s.awaitReadiness(http.StatusOK, `"degraded"`)
		s.awaitReadiness(http.StatusOK, "is full")
	}
	for _, command := range [][]string{
		{"backup", filepath.Join(t.TempDir(), "backup")}, {"reserve", "x", "--allow", "a", "--note",
			strings.Repeat("n", 1000)},
		{"withdraw", s.at("~/#"), "a"},
	} {
		output, ok := telosSays(t, append(command, "--data", s.Data)...)
		equal(t, command[0]+" succeeded", ok, false)
		contains(t, "what "+command[0]+" says", output, "is full")
	}

	free()
	s.Withdraw(s.at("~/#"), "a")
	s.awaitReadiness(http.StatusOK, `"ok"`)
}

func TestFullDiskShowsInReadinessAndBackup(t *testing.T) {
	t.Parallel()
	s := ownStage(t)
	lift := s.limit(unix.RLIMIT_FSIZE, 1)
	refused := s.client().TryPublish(mq.Packet{Topic: s.root, Payload: "x", QoS: 1, Retain: true}).Failed()
	equal(t, "the publish failed", refused, true)
	s.awaitReadiness(http.StatusOK, `"degraded"`)
	s.awaitReadiness(http.StatusOK, "disk is full")
	output, ok := telosSays(t, "backup", filepath.Join(t.TempDir(), "backup"), "--data", s.Data)
	equal(t, "the backup succeeded", ok, false)
	contains(t, "what backup says", output, "disk is full")
	lift()
	s.awaitReadiness(http.StatusOK, `"ok"`)
}
