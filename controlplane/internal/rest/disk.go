package rest

import (
	"net/http"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/diskfull"
)

// blameDisk names a full disk in the error of a request that failed through no fault of its own.
// The parts that failed often know only that they could not write.
func (s *server) blameDisk(err error) error {
	p := problemOf(err)
	if p.Status < http.StatusInternalServerError {
		return err
	}
	hidden := p.Status == http.StatusInternalServerError
	switch trouble := s.DiskTrouble(); {
	case hidden && diskfull.Caused(err):
		p.Detail = "the server's disk is full, or too full for this; make room and try again"
	case trouble != "" && !strings.Contains(p.Detail, "disk is full"):
		p.Detail += " (" + trouble + ")"
	default:
		return err
	}
	if hidden {
		s.Log.Error("a request failed on a full disk", "error", err)
	}
	return &statusError{http.StatusServiceUnavailable, p.Detail}
}
