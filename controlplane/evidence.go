package controlplane

import (
	"context"
	"encoding/json"
	"fmt"
	"net/url"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/audit"
	"github.com/telos-mqtt/telos/policies"
)

// VerifyEvidence verifies a folder that holds the answer of GET /v1/audit/evidence, with no server and no database.
// request and the result are the JSON of POST /v1/audit/verify. progress is told how many rows are done.
func VerifyEvidence(
	ctx context.Context, dir string, request json.RawMessage, progress func(rows uint64),
) (json.RawMessage, error) {
	var r audit.VerifyRequest
	if err := json.Unmarshal(request, &r); err != nil {
		return nil, fmt.Errorf("the checkpoint or the keys cannot be read: %w", err)
	}
	return marshalled(audit.VerifyEvidence(ctx, dir, r, progress))
}

// ReplayEvidence is VerifyEvidence for the parameters and the result of POST /v1/audit/replay.
func ReplayEvidence(
	ctx context.Context, dir string, query url.Values, progress func(rows uint64),
) (json.RawMessage, error) {
	s := audit.Selection{
		Client: query.Get("client"), Principal: query.Get("principal"), Purpose: query.Get("purpose"),
		Under: query.Get("purpose_under"), Allowed: query.Get("allowed"), Reason: query.Get("reason"),
		Node:   query.Get("node"),
		Kind:   strings.Split(strings.Join(query["kind"], ","), ","),
		Period: audit.Period{Since: query.Get("since"), Until: query.Get("until")},
	}
	for _, text := range query["topic"] {
		filter, err := policies.ParseFilter(policies.Unescape(text, "HASH", "PLUS"))
		if err != nil {
			return nil, err
		}
		s.Topics = append(s.Topics, filter)
	}
	return marshalled(audit.ReplayEvidence(ctx, dir, s, progress))
}

func marshalled[T any](result T, err error) (json.RawMessage, error) {
	if err != nil {
		return nil, err
	}
	return json.Marshal(result)
}
