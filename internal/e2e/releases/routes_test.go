package releases

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

func TestRoutesAndFieldsAreStillThere(t *testing.T) {
	t.Parallel()
	current := routeFacts(t, openAPI(t))
	forEachRelease(t, func(t *testing.T, r release) {
		report(t, brokenFacts(routeFacts(t, readFile(t, r.path("openapi.json"))), current))
	})
}

func TestGuardSeesALostRouteOrField(t *testing.T) {
	t.Parallel()
	document := readFile(t, firstRelease.path("openapi.json"))
	for want, edit := range map[string][2]string{
		"GET /v1/roles":                            {`"/v1/roles"`, `"/v1/groups"`},
		"GET /v1/reservations query within":        {`"name":"within"`, `"name":"inside"`},
		"answer.items[].also_for":                  {`"also_for"`, `"also"`},
		"answer.items[].kind may be prune":         {`,"prune"`, ``},
		"answer.items[].count is integer":          {`"type":"integer"`, `"type":"string"`},
		"answer.items[].seq is always there":       {`"required":["seq",`, `"required":[`},
		"request needs note":                       {`"required":["filter"]`, `"required":["filter","note"]`},
		"GET /v1/changes is open to scope auditor": {`[admin auditor]`, `[admin]`},
	} {
		edited := strings.ReplaceAll(document, edit[0], edit[1])
		expectBreak(t, brokenFacts(routeFacts(t, document), routeFacts(t, edited)), want)
	}
}

func openAPI(t *testing.T) string {
	t.Helper()
	return harness.Shared(t).Must(http.MethodGet, "/openapi.json", nil).Body
}

type schema struct {
	Ref                  string `json:"$ref"`
	Type                 any    // a name, or a list of names
	Enum                 []any
	Required             []string
	Properties           map[string]*schema
	Items                *schema
	AdditionalProperties json.RawMessage
}

type body struct {
	Content map[string]struct{ Schema *schema }
}

type operation struct {
	Description string
	Parameters  []struct {
		In, Name string
		Required bool
		Schema   *schema
	}
	RequestBody body
	Responses   map[string]body
}

// apiDocument is as much of OpenAPI as callers depend on.
type apiDocument struct {
	Paths      map[string]map[string]operation
	Components struct{ Schemas map[string]*schema }

	facts []string
}

var scopeList = regexp.MustCompile(`Token scopes: \[(.*?)\]`)

func routeFacts(t *testing.T, document string) []string {
	t.Helper()
	var d apiDocument
	must(t, json.Unmarshal([]byte(document), &d))
	for route, methods := range d.Paths {
		for method, o := range methods {
			d.addOperation(strings.ToUpper(method)+" "+route, o)
		}
	}
	slices.Sort(d.facts)
	return d.facts
}

func (d *apiDocument) add(format string, args ...any) {
	d.facts = append(d.facts, fmt.Sprintf(format, args...))
}

func (d *apiDocument) addOperation(route string, o operation) {
	d.add("%s", route)
	if scopes := scopeList.FindStringSubmatch(o.Description); scopes != nil {
		for scope := range strings.FieldsSeq(scopes[1]) {
			d.add("%s is open to scope %s", route, scope)
		}
	}
	for _, p := range o.Parameters {
		if p.Required {
			d.add("%s%s%s", route, needs, p.Name)
		}
		// A parameter that may be repeated can still be given once.
		if p.Schema != nil && p.Schema.Items != nil {
			p.Schema = p.Schema.Items
		}
		d.addValue(route+" "+p.In+" "+p.Name, p.Schema, true, nil)
	}
	for mediaType, content := range o.RequestBody.Content {
		d.addValue(route+" "+mediaType+" request", content.Schema, true, nil)
	}
	for status, response := range o.Responses {
		for mediaType, content := range response.Content {
			d.addValue(route+" "+status+" "+mediaType+" answer", content.Schema, false, nil)
		}
	}
}

// addValue follows references, since the names of schemas are no part of what is sent.
func (d *apiDocument) addValue(where string, s *schema, inRequest bool, inside []string) {
	if s != nil && s.Ref != "" && !slices.Contains(inside, s.Ref) {
		d.addValue(where, d.Components.Schemas[path.Base(s.Ref)], inRequest, append(inside, s.Ref))
		return
	}
	d.add("%s", where)
	if s == nil {
		return
	}
	for kind := range strings.FieldsSeq(strings.Trim(fmt.Sprint(s.Type), "[]")) {
		if s.Type != nil && kind != "null" {
			d.add("%s is %s", where, kind)
		}
	}
	for _, value := range s.Enum {
		d.add("%s may be %v", where, value)
	}
	for _, name := range s.Required {
		if inRequest {
			d.add("%s%s%s", where, needs, name)
		} else {
			d.add("%s.%s is always there", where, name)
		}
	}
	for name, field := range s.Properties {
		d.addValue(where+"."+name, field, inRequest, inside)
	}
	if s.Items != nil {
		d.addValue(where+"[]", s.Items, inRequest, inside)
	}
	var values schema
	if json.Unmarshal(s.AdditionalProperties, &values) == nil {
		d.addValue(where+".*", &values, inRequest, inside)
	}
}
