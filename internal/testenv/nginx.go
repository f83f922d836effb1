package testenv

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"time"
)

// The paths keep nginx inside its folder. All that bears on proxying is left at its default.
const nginxConfig = `daemon off; master_process off; pid nginx.pid; error_log log;
events {}
http {
	access_log off;
	client_body_temp_path body; proxy_temp_path proxy;
	fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
	server { listen %s; location / { proxy_pass %s; } }
}`

// StartNginx starts a reverse proxy in front of the URL upstream, and returns its own URL.
func StartNginx(tb Owner, upstream string) string {
	tb.Helper()
	program, dir, addr := Program(tb, "nginx", "nginx"), tb.TempDir(), FreeAddr(tb)
	err := os.WriteFile(filepath.Join(dir, "nginx.conf"), fmt.Appendf(nil, nginxConfig, addr, upstream), 0o600)
	if err != nil {
		tb.Fatal(err)
	}
	server := exec.Command(program, "-p", dir, "-e", "log", "-c", "nginx.conf")
	endWithParent(server)
	if err := server.Start(); err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() {
		_ = server.Process.Kill() // fails only if it is gone already
		_ = server.Wait()         // reports the signal
	})
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		conn, err := net.Dial("tcp", addr)
		if err == nil {
			_ = conn.Close()
			return "http://" + addr
		}
	}
	log, _ := os.ReadFile(filepath.Join(dir, "log"))
	tb.Fatalf("nginx did not start:\n%s", log)
	return ""
}
