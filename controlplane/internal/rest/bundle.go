package rest

import (
	"net/http"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/controlplane/internal/service"
)

const (
	// bundleType tells OPA that long polling works here, and so is sent with a 304 too.
	bundleType = "application/vnd.openpolicyagent.bundles"
	mostWait   = 10 * time.Minute
)

var preferWait = regexp.MustCompile(`(?i)\bwait\s*=\s*"?(\d{1,9})`)

func bundleRoutes(s *server) {
	rt := route{
		"getBundle", get, "/v1/bundle", "Get an OPA bundle; If-None-Match and Prefer: wait=SECONDS wait for a change",
		[]identity.Scope{identity.ScopeBundle, identity.ScopeAuditor},
	}
	serve(s, rt, map[string]reflect.Type{bundleType: nil}, func(c call, _ struct{}) error {
		held := func(tag string) bool {
			return slices.Contains(entityTags(c.Header, "If-None-Match"), strings.Trim(tag, `"`))
		}
		state := s.Service.AwaitBundle(c.Context(), held, waitOf(c.Header))
		if err := s.readmit(c); err != nil {
			return err
		}
		if tag := service.BundleTag(state); held(tag) {
			c.w.Header().Set("ETag", tag)
			// Under its usual spelling, net/http would drop this header from a 304.
			c.w.Header()["content-type"] = []string{bundleType}
			c.w.WriteHeader(http.StatusNotModified)
			return nil
		}
		bundle, tag, err := s.Service.Bundle(state)
		if err != nil {
			return err
		}
		c.w.Header().Set("ETag", tag)
		c.w.Header().Set("Content-Length", strconv.Itoa(len(bundle)))
		begin(c.w, http.StatusOK, bundleType)
		_, _ = c.w.Write(bundle) // fails only if the client has gone
		return nil
	})
}

func waitOf(header http.Header) time.Duration {
	match := preferWait.FindStringSubmatch(strings.Join(header.Values("Prefer"), ","))
	if match == nil {
		return 0
	}
	seconds, _ := strconv.Atoi(match[1])
	return min(time.Duration(seconds)*time.Second, mostWait)
}
