package rest

import (
	"context"
	"encoding/json"
	"net/http"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/controlplane/internal/meant"
	"github.com/telos-mqtt/telos/controlplane/internal/service"
	"github.com/telos-mqtt/telos/controlplane/internal/store"
	"github.com/telos-mqtt/telos/policies"
)

func auditRoutes(s *server) {
	t := s.Audit
	decisionRoutes(s)
	erasureRoutes(s)
	read(s, route{"getAudit", get, "/v1/audit", "Say how the decision log stands", auditors},
		func(c call, _ struct{}) (audit.Standing, error) { return t.Standing(c.Context()) })
	read(s, route{"getCheckpoint", get, "/v1/audit/checkpoint", "Export the ends of both hash chains", auditors},
		func(c call, _ struct{}) (audit.Checkpoint, error) { return t.Checkpoint(c.Context()) })
	evidenceRoutes(s)
	longJob(s, route{"verifyAudit", post, "/v1/audit/verify", "Check every hash of both logs", auditors}, t.Verify)
	longJob(s, route{
		"replayAudit", post, "/v1/audit/replay", "Decide logged rows again in OPA, and run the findings rules",
		auditors,
	},
		func(ctx context.Context, selection audit.Selection, progress audit.Progress) (audit.Replay, error) {
			replay, err := t.Replay(ctx, selection, progress)
			if err != nil {
				return replay, err
			}
			q, err := t.Query(selection)
			replay.Warnings = append(replay.Warnings, meant.Query(ctx, s.Service.Ledger.State().Snapshot, t, q)...)
			return replay, err
		})
	reportRoutes(s)
	read(s, route{
		"listUnreserved", get, "/v1/unreserved", "List a sample of the unreserved topics that carry messages", auditors,
	},
		func(call, struct{}) (service.Page[policies.Sighting], error) {
			return service.Page[policies.Sighting]{Items: t.Sightings()}, nil
		})
}

type erasureName struct {
	ID string `json:"-" path:"id"`
}

type confirmation struct {
	erasureName
	Client    string `json:"client"`
	Principal string `json:"principal,omitempty"`
}

func erasureRoutes(s *server) {
	t := s.Audit
	read(s, route{
		"erase", post, "/v1/erasures", "Drop the stored messages under a filter, and notify their recipients",
		onlyAdmins,
	},
		func(c call, r audit.ErasureRequest) (audit.ErasureView, error) {
			view, err := t.Erase(c.Context(), c.caller.Name, r)
			if err == nil {
				view.Warnings = append(meant.Erasure(c.Context(), c.state.Snapshot, t, view.Filter), view.Warnings...)
			}
			return view, err
		})
	read(s, route{"listErasures", get, "/v1/erasures", "List erasures, newest first", auditors},
		func(c call, p service.Paging) (service.Page[store.Erasure], error) { return t.Erasures(c.Context(), p) })
	read(s, route{"getErasure", get, "/v1/erasures/{id}", "Get an erasure, and who has confirmed it", auditors},
		func(c call, e erasureName) (audit.ErasureView, error) { return t.Erasure(c.Context(), e.ID) })
	read(s, route{
		"confirmErasure", post, "/v1/erasures/{id}/confirmations",
		"Record a confirmation that came by other means than MQTT", onlyAdmins,
	},
		func(c call, r confirmation) (audit.ErasureView, error) {
			if err := t.Confirm(c.Context(), r.ID, store.Party{Client: r.Client, Principal: r.Principal},
				c.caller.Name); err != nil {
				return audit.ErasureView{}, err
			}
			return t.Erasure(c.Context(), r.ID)
		})
}

// longJob adds a route that answers with JSON or, to a client that accepts JSON
// Lines, with {"rows": n} each second and then {"result": ...} or {"problem": ...}.
func longJob[In, Out any](s *server, rt route, job func(context.Context, In, audit.Progress) (Out, error)) {
	responses := jsonOf[Out]()
	responses[jsonLines] = nil
	serve(s, rt, responses, func(c call, in In) error {
		answer, asked := &streamedResponse{w: c.w, contentType: jsonLines}, strings.Contains(c.Header.Get("Accept"),
			jsonLines)
		send := func(name string, value any) {
			// This fails only if the client has gone, which ends the job.
			_ = json.NewEncoder(answer).Encode(map[string]any{name: value})
		}
		told := time.Now()
		out, err := job(c.Context(), in, func(rows uint64) {
			if asked && time.Since(told) > time.Second {
				send("rows", rows)
				told = time.Now()
			}
		})
		switch {
		case err != nil && answer.sent.IsZero():
			return err
		case err != nil:
			s.Log.Warn("a long request failed", "path", rt.path, "error", err)
			send("problem", problemOf(err))
		case asked:
			send("result", out)
		default:
			sendJSON(c.w, http.StatusOK, "application/json", out)
		}
		return nil
	})
}
