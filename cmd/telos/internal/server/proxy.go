package server

import (
	"crypto/tls"
	"net"
	"net/http"
	"time"
)

// fitForProxies makes answers mean the same behind a reverse proxy with its default settings.
func fitForProxies(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Else nginx holds events and progress back until its buffer is full, and spills exports onto its disk.
		w.Header().Set("X-Accel-Buffering", "no")
		finished := false
		defer func() {
			if !finished && !r.ProtoAtLeast(1, 1) {
				breakConnection(w)
			}
		}()
		next.ServeHTTP(w, r)
		finished = true
	})
}

// breakConnection marks an answer as broken off. Under HTTP/1.0, which nginx speaks to the servers behind it, an
// orderly close would pass half an export for the whole.
func breakConnection(w http.ResponseWriter) {
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	switch conn := conn.(type) {
	case *tls.Conn:
		// Under TLS nginx takes even a reset for the end, but not a record that is invalid.
		fatalAlertInTheClear := []byte{21, 3, 3, 0, 2, 2, 80}
		_ = conn.SetWriteDeadline(time.Now().Add(time.Minute))
		_, _ = conn.NetConn().Write(fatalAlertInTheClear) // fails only if the peer has gone
	case *net.TCPConn:
		_ = conn.SetLinger(0) // likewise
	}
	_ = conn.Close()
}
