package rest

import (
	"fmt"
	"net/http"
	"reflect"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/telos-mqtt/telos/controlplane/internal/binding"
	"github.com/telos-mqtt/telos/controlplane/internal/identity"
	"github.com/telos-mqtt/telos/internal/shipped/restapi"
)

// newSpec begins the OpenAPI document. Huma only derives its schemas from Go types, which would otherwise be code of
// our own. Package binding says why huma does not read the requests too.
func newSpec(version string) *huma.OpenAPI {
	return &huma.OpenAPI{
		OpenAPI: "3.1.0",
		Info: &huma.Info{
			Title: "Telos", Version: version, Description: "The control plane of an MQTT broker with purpose " +
				"limitation.",
		},
		Components: &huma.Components{
			Schemas:         huma.NewMapRegistry("#/components/schemas/", huma.DefaultSchemaNamer),
			SecuritySchemes: map[string]*huma.SecurityScheme{"token": {Type: "http", Scheme: "bearer"}},
		},
	}
}

// jsonOf describes a route that answers with a T. Such maps give the Go type for each media type, or nil if it has no
// JSON schema.
func jsonOf[T any]() map[string]reflect.Type {
	return map[string]reflect.Type{"application/json": reflect.TypeFor[T]()}
}

func (s *server) content(types map[string]reflect.Type) map[string]*huma.MediaType {
	content := map[string]*huma.MediaType{}
	for name, of := range types {
		content[name] = &huma.MediaType{}
		if of != nil {
			content[name].Schema = s.spec.Components.Schemas.Schema(of, true, "")
		}
	}
	return content
}

// describe adds a route to the OpenAPI document, from the same types that it is served with. in is nil if it needs no
// token.
func (s *server) describe(rt route, responses map[string]reflect.Type, in reflect.Type) {
	op := &huma.Operation{
		OperationID: rt.id, Method: rt.method, Path: rt.path, Summary: rt.summary,
		Responses: map[string]*huma.Response{
			"200": {Description: "OK", Content: s.content(responses)},
			"default": {
				Description: "A problem", Content: s.content(map[string]reflect.Type{
					"application/problem+json": reflect.TypeFor[restapi.Problem](),
				}),
			},
		},
	}
	if in != nil {
		op.Security = []map[string][]string{{"token": {}}}
		op.Description = fmt.Sprintf("Token scopes: %v.", append([]identity.Scope{identity.ScopeAdmin}, rt.scopes...))
		s.describeInput(op, in)
	}
	s.spec.AddOperation(op)
}

func (s *server) describeInput(op *huma.Operation, in reflect.Type) {
	for _, place := range []string{"path", "query"} {
		for _, f := range binding.Parameters(in, place) {
			op.Parameters = append(op.Parameters, &huma.Param{
				Name: f.Name, In: place, Required: place == "path", Description: f.Tag.Get("doc"),
				Schema: s.spec.Components.Schemas.Schema(f.Type, true, ""),
			})
		}
	}
	bodies := map[string]reflect.Type{}
	for _, f := range binding.Parameters(in, "body") {
		for mediaType := range strings.SplitSeq(f.Tag.Get("body"), ",") {
			bodies[mediaType] = nil
		}
	}
	if index := binding.Inner(in); index != nil {
		in = in.FieldByIndex(index).Type
		op.Parameters = append(op.Parameters, &huma.Param{
			Name: "If-Match", In: "header", Schema: &huma.Schema{Type: huma.TypeString},
			Description: "A revision. The write fails with 412 if what it writes has changed since.",
		})
	}
	if len(binding.Fields(in, "json")) > 0 && (op.Method == http.MethodPut || op.Method == http.MethodPost) {
		bodies["application/json"] = in
	}
	if len(bodies) > 0 {
		op.RequestBody = &huma.RequestBody{Content: s.content(bodies)}
	}
}
