package rest

import (
	"archive/tar"
	"net/http"
	"reflect"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
)

const tarFile = "application/x-tar"

func evidenceRoutes(s *server) {
	t := s.Audit
	read(s, route{"getAuditKey", get, "/v1/audit/key", "Get the public key that checkpoints are signed with", auditors},
		func(c call, _ struct{}) (audit.Key, error) { return t.Key(c.Context()) })
	read(s, route{
		"rotateAuditKey", post, "/v1/audit/key/rotate", "Sign checkpoints with a new key from now on", onlyAdmins,
	},
		func(c call, _ struct{}) (audit.Key, error) { return t.RotateKey(c.Context()) })
	read(s, route{"sealDecisions", post, "/v1/audit/seal", "Sign, seal and archive the decision log now", onlyAdmins},
		func(c call, _ struct{}) (audit.Sealing, error) { return t.Seal(c.Context()) })
	serve(s, route{
		"exportEvidence", get, "/v1/audit/evidence", "Export a period's segments, changes and checkpoints", auditors,
	},
		map[string]reflect.Type{tarFile: nil}, s.exportEvidence)
}

func (s *server) exportEvidence(c call, period audit.Period) error {
	const piece = 1 << 20 // each gets its own time to be sent
	answer := &streamedResponse{w: c.w, contentType: tarFile}
	out := tar.NewWriter(answer)
	err := s.Audit.ExportEvidence(c.Context(), period, func(name string, data []byte) error {
		err := out.WriteHeader(&tar.Header{Name: name, Size: int64(len(data)), Mode: 0o600, ModTime: time.Now()})
		for ; err == nil && len(data) > 0; data = data[min(piece, len(data)):] {
			_, err = out.Write(data[:min(piece, len(data))])
		}
		return err
	}, warnWhileSending(c, answer))
	if err != nil && answer.sent.IsZero() {
		return err
	}
	if err != nil || out.Close() != nil {
		s.Log.Warn("an export of evidence broke off", "error", err)
		panic(http.ErrAbortHandler) // so that half of it cannot pass for the whole
	}
	return nil
}
