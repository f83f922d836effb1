package rest

import (
	"context"
	"net/http"
	"reflect"
	"strconv"
	"strings"

	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/controlplane/internal/ledger"
	"github.com/telos-mqtt/telos/controlplane/internal/service"
)

// route says what a handler is for, and who beside an admin may call it.
type route struct {
	id, method, path, summary string
	scopes                    []identity.Scope
}

// call is a request whose token has passed.
type call struct {
	*http.Request
	w      http.ResponseWriter
	caller identity.Caller
	state  *ledger.State
}

// serve adds a route that writes its own answer. The tags of In say where its fields come from: see package binding.
func serve[In any](s *server, rt route, responses map[string]reflect.Type, handle func(call, In) error) {
	s.describe(rt, responses, reflect.TypeFor[In]())
	s.router.MethodFunc(rt.method, rt.path, func(w http.ResponseWriter, r *http.Request) {
		var in In
		caller, err := s.admit(r, rt.scopes)
		if err == nil {
			err = s.bind(w, r, &in)
		}
		if err == nil {
			err = handle(call{r, w, caller, s.Service.Ledger.State()}, in)
		}
		if err != nil {
			s.fail(w, r, s.blameDisk(err))
		}
	})
}

// read adds a route that answers with JSON. Its ETag, which If-Match takes, is the revision in force unless handle sets
// one.
func read[In, Out any](s *server, rt route, handle func(call, In) (Out, error)) {
	serve(s, rt, jsonOf[Out](), func(c call, in In) error {
		c.tag(c.state.Revision())
		out, err := handle(c, in)
		if err == nil {
			sendJSON(c.w, http.StatusOK, "application/json", out)
		}
		return err
	})
}

// list adds a route that needs only the state in force.
func list[In, Out any](s *server, rt route, handle func(*ledger.State, In) (Out, error)) {
	read(s, rt, func(c call, in In) (Out, error) { return handle(c.state, in) })
}

// writeOf is a request for a change, with what all of them take.
type writeOf[In any] struct {
	In     In   `inner:"true"`
	DryRun bool `query:"dry_run" doc:"Change nothing, and show which subscriptions would gain or lose topics."`
}

// write adds a route that makes a change.
func write[In any](s *server, rt route, handle func(context.Context, service.Write, In) (service.Result, error)) {
	serve(s, rt, jsonOf[service.Result](), func(c call, in writeOf[In]) error {
		result, err := handle(c.Context(), service.Write{Caller: c.caller, IfMatch: ifMatch(c.Header),
			DryRun: in.DryRun}, in.In)
		if err == nil {
			c.tag(result.Revision)
			sendJSON(c.w, http.StatusOK, "application/json", result)
		}
		return err
	})
}

func (c call) tag(revision uint64) {
	c.w.Header().Set("ETag", `"`+strconv.FormatUint(revision, 10)+`"`)
}

// entityTags returns the tags of a header without their quotes or marks of weakness.
func entityTags(header http.Header, name string) (tags []string) {
	for _, value := range header.Values(name) {
		for tag := range strings.SplitSeq(value, ",") {
			tags = append(tags, strings.Trim(strings.TrimPrefix(strings.TrimSpace(tag), "W/"), `"`))
		}
	}
	return tags
}

// ifMatch reads the If-Match header. A tag that is not a revision matches nothing, so the write is refused.
func ifMatch(header http.Header) *service.Precondition {
	tags := entityTags(header, "If-Match")
	if tags == nil {
		return nil
	}
	p := &service.Precondition{}
	for _, tag := range tags {
		if revision, err := strconv.ParseUint(tag, 10, 64); err == nil {
			p.Revisions = append(p.Revisions, revision)
		}
		p.Any = p.Any || tag == "*"
	}
	return p
}
