package rest

import (
	"errors"
	"maps"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/go-chi/chi/v5"

	"github.com/telos-mqtt/telos/controlplane/internal/strictjson"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
	"github.com/telos-mqtt/telos/policies"
)

const (
	// fileFactor is how many times larger than other bodies an imported file may be.
	fileFactor = 32
	bodyTime   = 30 * time.Second
	fileTime   = 5 * time.Minute
	// mostFilters is how many topic filters one query may name.
	mostFilters = 100
)

// inner returns the index of the field that holds a request's own arguments: none if they stand in the struct itself.
func inner(of reflect.Type) []int {
	if fields := strictjson.Fields(of, "inner"); len(fields) > 0 {
		return fields[0].Index
	}
	return nil
}

// parameters returns the fields that tag names, in a struct and in its inner one.
func parameters(of reflect.Type, tag string) []strictjson.Field {
	fields := slices.Clone(strictjson.Fields(of, tag))
	if index := inner(of); index != nil {
		for _, f := range strictjson.Fields(of.FieldByIndex(index).Type, tag) {
			f.Index = slices.Concat(index, f.Index)
			fields = append(fields, f)
		}
	}
	return fields
}

// bind fills the struct that into points to by its tags: json from the body,
// whatever its Content-Type; body for the body as a stream; path; and query, where the
// option "filter" makes it a topic filter.
func (s *server) bind(w http.ResponseWriter, r *http.Request, into any) error {
	target := reflect.ValueOf(into).Elem()
	if err := s.bindBody(w, r, target); err != nil {
		return err
	}
	for _, f := range parameters(target.Type(), "path") {
		value := chi.URLParam(r, f.Name)
		if r.URL.RawPath != "" { // then chi has matched the path as it was sent
			value, _ = url.PathUnescape(value)
		}
		target.FieldByIndex(f.Index).SetString(value)
	}
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return policies.Refuse(policies.Invalid, "the query string is malformed: %v", err)
	}
	fields := parameters(target.Type(), "query")
	for _, name := range slices.Sorted(maps.Keys(query)) {
		f, err := strictjson.Find(fields, "query parameter", name)
		if err != nil {
			return err
		}
		if err := bindParameter(f, target.FieldByIndex(f.Index), query[name]); err != nil {
			return err
		}
	}
	return nil
}

func (s *server) bindBody(w http.ResponseWriter, r *http.Request, target reflect.Value) error {
	if files := parameters(target.Type(), "body"); len(files) > 0 {
		body, err := openBody(w, r, s.MaxBodyBytes*fileFactor, fileTime)
		target.FieldByIndex(files[0].Index).Set(reflect.ValueOf(body))
		return err
	}
	data, err := readBody(w, r, s.MaxBodyBytes, bodyTime)
	if err != nil {
		return err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return policies.Refuse(policies.Invalid, "the body: %v", err)
	}
	if strings.TrimSpace(text) == "" {
		return nil
	}
	if index := inner(target.Type()); index != nil {
		target = target.FieldByIndex(index)
	}
	return strictjson.Decode([]byte(text), target.Addr().Interface())
}

func bindParameter(f strictjson.Field, into reflect.Value, values []string) (err error) {
	refuse := func(why string) error { return policies.Refuse(policies.Invalid, "%s %s", f.Name, why).At(f.Name) }
	if filters, several := into.Addr().Interface().(*[]policies.Filter); several {
		return bindFilters(f.Name, filters, values)
	}
	value := values[0]
	switch {
	case !into.IsZero() || len(values) > 1 && into.Kind() != reflect.Slice:
		return refuse("is given twice")
	case !utf8.ValidString(value) || strings.ContainsRune(value, 0):
		return refuse("must be UTF-8 without NUL")
	case strings.HasSuffix(f.Tag.Get("query"), ",filter"):
		if value, err = queryFilter(value); err != nil {
			return refuse("is not a topic filter: " + err.Error())
		}
	}
	switch target := into.Addr().Interface().(type) {
	case *string:
		*target = value
	case *[]string:
		*target = strings.Split(strings.Join(values, ","), ",")
	case *bool: // a bare ?dry_run must not be taken for false
		if *target = true; value != "" {
			*target, err = strconv.ParseBool(value)
		}
	case *uint64:
		*target, err = strconv.ParseUint(value, 10, 63)
	case *time.Time:
		*target, err = time.Parse(time.RFC3339, strings.Replace(value, " ", "+", 1))
	default:
		panic("a query parameter cannot be a " + into.Type().String())
	}
	if err != nil {
		return strictjson.Mismatch(f)
	}
	return nil
}

// bindFilters takes one filter from each value: a comma may be part of a topic.
func bindFilters(name string, into *[]policies.Filter, values []string) error {
	if len(*into)+len(values) > mostFilters {
		return policies.Refuse(policies.Invalid, "%s is given more than %d times", name, mostFilters).At(name)
	}
	for _, value := range values {
		filter, err := queryFilter(value)
		if err != nil {
			return policies.Refuse(policies.Invalid, "%s is not a topic filter: %v", name, err).At(name)
		}
		if !slices.Contains(*into, policies.Filter(filter)) {
			*into = append(*into, policies.Filter(filter))
		}
	}
	return nil
}

func queryFilter(value string) (string, error) {
	switch {
	case value == "":
		return "", errors.New("it is empty; a # ends a URL, so write HASH or %23")
	case slices.Contains(strings.Split(value, "/"), " "):
		return "", errors.New("a level is one space, which is what an unescaped + becomes in a query string; write PLUS or %2B")
	}
	filter, err := policies.ParseFilter(policies.Unescape(value, "HASH", "PLUS"))
	return string(filter), err
}
