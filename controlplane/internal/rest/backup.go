package rest

import (
	"net/http"
	"reflect"
	"time"
)

const backupType = "application/octet-stream"

func backupRoutes(s *server) {
	serve(s, route{"backup", get, "/v1/backup", "Download a backup of all that this server stores", onlyAdmins},
		map[string]reflect.Type{backupType: nil}, func(c call, _ struct{}) error {
			out := &download{w: c.w}
			err := s.Backups.Write(c.Context(), out)
			switch {
			case err == nil:
				s.Log.Info("a backup was taken", "by", c.caller.Name, "from", c.RemoteAddr)
			case out.begun:
				s.Log.Warn("a backup broke off", "by", c.caller.Name, "error", err)
				panic(http.ErrAbortHandler) // so that half a file cannot pass for the whole
			}
			return err
		})
}

// download answers only at its first Write, so that an early failure can still
// be a problem. It may take any time, as long as the client keeps reading.
type download struct {
	w     http.ResponseWriter
	begun bool
}

func (d *download) Write(data []byte) (int, error) {
	if !d.begun {
		d.begun = true
		begin(d.w, http.StatusOK, backupType)
	}
	// A call from within the process has no deadline to set.
	_ = http.NewResponseController(d.w).SetWriteDeadline(time.Now().Add(sendTime))
	return d.w.Write(data)
}
