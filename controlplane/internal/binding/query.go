package binding

import (
	"errors"
	"maps"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/telos-mqtt/telos/policies"
)

// mostFilters is how many topic filters one query may name.
const mostFilters = 100

// Query sets the fields that have a query tag from a query string. It refuses a parameter that is unknown, or that is
// given twice, in the query string or also in the body.
func Query(into any, rawQuery string) error {
	target := reflect.ValueOf(into).Elem()
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return policies.Refuse(policies.Invalid, "the query string is malformed: %v", err)
	}
	fields := Parameters(target.Type(), "query")
	for _, name := range slices.Sorted(maps.Keys(query)) {
		f, err := find(fields, "query parameter", name)
		if err != nil {
			return err
		}
		if err := bindParameter(f, target.FieldByIndex(f.Index), query[name]); err != nil {
			return err
		}
	}
	return nil
}

func bindParameter(f Field, into reflect.Value, values []string) (err error) {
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
		value, err = queryFilter(value)
		if err != nil {
			return refuse("is not a topic filter: " + err.Error())
		}
	}
	switch target := into.Addr().Interface().(type) {
	case *string:
		*target = value
	case *[]string:
		*target = strings.Split(strings.Join(values, ","), ",")
	case *bool: // a bare ?dry_run must not be taken for false
		*target = true
		if value != "" {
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
		return mismatch(f)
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
		return "", errors.New("a level is one space, which is what an unescaped + becomes in a query string; write " +
			"PLUS or %2B")
	}
	filter, err := policies.ParseFilter(policies.Unescape(value, "HASH", "PLUS"))
	return string(filter), err
}
