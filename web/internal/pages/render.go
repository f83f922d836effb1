package pages

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"html/template"
	"io/fs"
	"maps"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

//go:embed templates static
var files embed.FS

// templates holds each page with the layout and the shared parts. They are
// parsed on first use, so that the command line does not pay for them.
var templates = sync.OnceValue(func() map[string]*template.Template {
	shared := template.Must(template.New("").Funcs(functions()).ParseFS(files, "templates/shared/*.html"))
	names, _ := fs.Glob(files, "templates/*.html")
	pages := map[string]*template.Template{}
	for _, name := range names {
		pages[strings.TrimSuffix(path.Base(name), ".html")] = template.Must(template.Must(shared.Clone()).
			ParseFS(files, name))
	}
	return pages
})

// render sends a page whole or not at all.
func (v *visit) render(name string, data any) error {
	page, part := templates()[name], "layout"
	v.Data = data
	if v.live() && page.Lookup("live") != nil {
		part = "live"
	} else {
		v.Notice = v.server.sessions.SwapNotice(v.Session.ID, nil)
	}
	var html bytes.Buffer
	if err := page.ExecuteTemplate(&html, part, v); err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	if v.Problem != nil {
		v.w.WriteHeader(v.Problem.Status)
	}
	_, _ = html.WriteTo(v.w) // fails only if the browser has gone
	return nil
}

// showList renders one page of an API list, narrowed by those of the form's fields that are named.
func showList[T any](v *visit, name, route string, query url.Values, fields ...string) error {
	list, err := readList[T](v, route, query, fields...)
	if err != nil {
		return err
	}
	return v.render(name, list)
}

func readList[T any](v *visit, route string, query url.Values, fields ...string) (list restapi.Page[T], err error) {
	err = v.readPage(&list, route, query, fields...)
	return list, err
}

// readPage reads the page of a list that the address asks for.
func (v *visit) readPage(page any, route string, query url.Values, fields ...string) error {
	all := v.query(append(fields, "cursor")...)
	all.Set("limit", pageSize)
	maps.Copy(all, query)
	return v.keepRefusal(v.call(restclient.Request{Path: route, Query: all}, page))
}

// query returns those of the named fields that the address fills in.
func (v *visit) query(fields ...string) url.Values {
	given, query := v.r.URL.Query(), url.Values{}
	for _, name := range fields {
		maps.Copy(query, restclient.Query(name, given.Get(name)))
	}
	return query
}

// link returns the address of a page, with a query of pairs of name and value.
func link(page string, pairs ...any) string {
	texts := make([]string, len(pairs))
	for i, item := range pairs {
		texts[i] = fmt.Sprint(item)
	}
	return withQuery(Root+page, restclient.Query(texts...))
}

func withQuery(address string, query url.Values) string {
	return strings.TrimSuffix(address+"?"+query.Encode(), "?")
}

// With returns the address of this page with one parameter changed, or dropped if value is empty.
func (v *visit) With(name, value string) string {
	query := v.r.URL.Query()
	query.Del(name)
	maps.Copy(query, restclient.Query(name, value))
	return withQuery(v.r.URL.Path, query)
}

// Path returns the address of this page without its query.
func (v *visit) Path() string { return v.r.URL.Path }

// Has reports whether the form holds value under name.
func (v *visit) Has(name string, value any) bool {
	return slices.Contains(v.Form[name], fmt.Sprint(value))
}

// field is what the template of that name needs.
type field struct {
	Name, Type, Label, Hint, Value string
	Options                        [][]string // of a select: value and label
	Invalid                        bool
}

// Field describes an input, filled in from the form. Type "code" is text in a fixed-width face.
func (v *visit) Field(kind, name, label, hint string) field {
	f := field{Name: name, Type: kind, Label: label, Hint: hint, Invalid: v.Problem != nil && v.Problem.Field == name}
	if kind != "password" {
		f.Value = v.Form.Get(name)
	}
	return f
}

// Select describes a choice among pairs of value and label.
func (v *visit) Select(name, label string, pairs ...string) field {
	f := v.Field("select", name, label, "")
	f.Options = slices.Collect(slices.Chunk(pairs, 2))
	return f
}

// assetVersion changes with the static files, which lets browsers keep them for good.
var assetVersion = sync.OnceValue(func() string {
	sum := sha256.New()
	names, _ := fs.Glob(files, "static/*")
	for _, name := range names {
		data, _ := files.ReadFile(name)
		sum.Write(data)
	}
	return fmt.Sprintf("%.6x", sum.Sum(nil))
})

// assetTypes is spelt out because a system's own table may be wrong, and browsers are told not to guess.
var assetTypes = map[string]string{
	".css": "text/css; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".svg": "image/svg+xml",
}

func serveAsset(w http.ResponseWriter, r *http.Request) {
	name := r.PathValue("name")
	data, err := files.ReadFile("static/" + name)
	if err != nil {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", assetTypes[path.Ext(name)])
	if r.URL.Query().Get("v") == assetVersion() {
		w.Header().Set("Cache-Control", "max-age=31536000, immutable")
	}
	_, _ = w.Write(data) // fails only if the browser has gone
}
